"""What turns counts into an estimate of time."""

from __future__ import annotations

from dataclasses import dataclass

from .._stored import migrations


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """The seconds that each count takes on some machine, and where those figures come from.

    ``pim.UPMEM`` is a ready-made instance, for the machine of the PIM R-tree paper.

    Parameters
    ----------
    setup_seconds : float
        A fixed time, paid once by a cost that includes a construction or a clustering.
    word_seconds : float
        The time to move one 8-byte word to or from one module.
    broadcast_word_seconds : float
        The time for one word of a broadcast, paid for each module that receives it.
    work_seconds : float
        The time for one unit of a module's work.
    transfer_source : str, default ""
        A note of where the first three figures come from.
    work_source : str, default ""
        A note of where `work_seconds` comes from.
    padded : bool, default False
        Whether every module's messages in a round take as long as the busiest module's.
    round_seconds : float, default 0
        A fixed time for each round.
    float_seconds : float, default 0
        What arithmetic in float64 adds to one unit of a module's work.
    host_seconds : float, default 0
        The time for one unit of the host's work.
    round_source, float_source, host_source : str, default ""
        Notes of where those come from. The first also covers `padded`.

    See Also
    --------
    Cost.seconds : Turn counts into an estimate of time with these figures.

    Examples
    --------
    >>> import dataclasses
    >>> faster = dataclasses.replace(pim.UPMEM, work_seconds=1e-7, work_source="a guess")
    """

    setup_seconds: float
    """Paid once by a cost that includes a construction or a clustering."""
    word_seconds: float
    """A word to or from one module."""
    broadcast_word_seconds: float
    """A word of a broadcast, for each module that receives it."""
    work_seconds: float
    """One unit of a module's work."""
    transfer_source: str = ""
    """The source of the first three."""
    work_source: str = ""
    """The source of ``work_seconds``."""
    padded: bool = False
    """Whether all messages in a round take as long as the longest."""
    round_seconds: float = 0.0
    """Paid for each round."""
    float_seconds: float = 0.0
    """What float64 adds to one unit of a module's work."""
    host_seconds: float = 0.0
    """One unit of the host's work."""
    round_source: str = ""
    """The source of ``padded`` and ``round_seconds``."""
    float_source: str = ""
    """The source of ``float_seconds``."""
    host_source: str = ""
    """The source of ``host_seconds``."""


Seconds = migrations.FormerSeconds  # Older pickles look for it here.

# `python3 dev.py figures pim_seconds` derives these, and prints their errors.
UPMEM = Hardware(
    setup_seconds=0.597,
    word_seconds=1.94e-8,
    broadcast_word_seconds=1.09e-9,
    work_seconds=1.82e-6,
    transfer_source="fitted to Sports and Lakes in Table III of the PIM R-tree paper (2,540 DPUs)",
    work_source="its Tables IV and II: 24.58 billion records in 17.57 s on 2,540 DPUs",
    padded=True,
    round_seconds=9.9e-5,
    float_seconds=2.23e-6,
    host_seconds=1.41e-8,
    round_source="Gómez-Luna et al.: parallel transfers need buffers of one size; a lower bound "
    "for a round is one word to and from each of 2,540 DPUs",
    float_source="Gómez-Luna et al.: 105 cycles for a float64 addition and 6 for an int32; nine "
    "operations for a point or box in 3-D, at 400 MHz",
    host_source="Tables II and IV of the PIM R-tree paper: 74.38 s on one CPU thread for 5.28 "
    "billion rectangles",
)
"""The machine of the PIM R-tree paper, and the default of `Cost.seconds`."""
