"""What calls on a machine cost."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._stored import migrations
from .._types import Ints
from ._hardware import UPMEM, Hardware

_LOADING = frozenset({"construction", "density", "grid"})  # the phases that first send the points
_COUNTS = ("rounds", "communication_time", "pim_time", "cpu_work", "module_words", "module_work")


@dataclass(frozen=True, kw_only=True)
class Seconds:
    """An estimate of time, as `Cost.seconds` describes it."""

    transfers: float
    modules: float
    host: float = 0.0

    @property
    def total(self) -> float:
        return self.transfers + self.modules + self.host


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Cost:
    """What one call, or many, cost on a simulated machine, as counts and not as times.

    Get one from ``Machine.last`` or ``Machine.total``. Costs can be added and subtracted, so the
    difference of two totals is the cost of the calls between them. The exception is `host_words`,
    which is a peak: a sum or a difference keeps the greater of the two.

    Parameters
    ----------
    rounds : int
        The number of rounds. In each, the host and the modules exchange messages once.
    communication_time : int
        The words of each round's busiest module, summed over the rounds.
    pim_time : int
        The work of each round's busiest module, summed over the rounds.
    cpu_work : int
        The tasks, records and points that the host handled, and the steps of its sorts.
    module_words : ndarray of int64, shape (modules,)
        The 8-byte words that each module received and sent.
    module_work : ndarray of int64, shape (modules,)
        The records, boxes and points that each module examined, and the words that it wrote.
    broadcast_words : int, default 0
        How many of ``words`` were part of a broadcast.
    host_words : int, default 0
        The most words of the modules' records that the host held at once.
    phases : dict of str to Cost, optional
        The cost of each phase, under the paper's name for it. By default there are none.

    See Also
    --------
    Machine : The simulated machine that does the counting.
    pkdtree.plot.module_load : A picture of how evenly the modules shared a cost.

    Examples
    --------
    >>> machine = pim.Machine(4)
    >>> tree = KDTree([[0, 0], [1, 1]], backend=machine)
    >>> _ = tree.count_box([0, 0], [1, 1])
    >>> machine.last.rounds, machine.last.words
    (1, 10)
    """

    rounds: int
    """Bulk-synchronous rounds."""
    communication_time: int
    """The words of each round's busiest module, summed."""
    pim_time: int
    """The work of each round's busiest module, summed."""
    cpu_work: int
    """Tasks, records and points that the host handled, and the steps of its sorts."""
    module_words: Ints
    """The 8-byte words that each module received and sent."""
    module_work: Ints
    """The records, boxes and points that each module examined, and the words that it wrote."""
    broadcast_words: int = 0
    """Those of ``words`` that were part of a broadcast."""
    host_words: int = 0
    """The most words of the modules' records that the host held at once."""
    phases: dict[str, Cost] = field(default_factory=dict)
    """The cost of each phase, under the paper's name for it. They add up to this one."""

    @property
    def words(self) -> int:
        """The 8-byte words that crossed between the host and the modules."""
        return int(self.module_words.sum())

    @property
    def pim_work(self) -> int:
        """The work of all modules."""
        return int(self.module_work.sum())

    def seconds(self, hardware: Hardware = UPMEM) -> Seconds:
        """Estimate how long these counts would take on real hardware.

        The manual's page on the PIM backend gives the sources of the constants, and compares the
        estimate with published times.

        Parameters
        ----------
        hardware : Hardware, default UPMEM
            The time that each kind of count takes.

        Returns
        -------
        Seconds
            Its ``transfers`` is the time to move words between the host and the modules, with any
            setup and the fixed time of each round. ``modules`` and ``host`` are the times that
            those compute. Compare designs by ``total``, the sum of all three.

        Raises
        ------
        TypeError
            If `hardware` is not a `Hardware`.

        See Also
        --------
        Hardware : Describe another machine.

        Examples
        --------
        >>> machine = pim.Machine(4)
        >>> tree = KDTree([[0, 0], [1, 1]], backend=machine)
        >>> seconds = machine.last.seconds()
        >>> seconds.total > seconds.transfers > seconds.modules > 0
        True
        """
        if not isinstance(hardware, Hardware):
            raise TypeError(f"hardware must be a pkdtree.pim.Hardware, not {hardware!r}")
        sent = len(self.module_words) * self.communication_time if hardware.padded else self.words
        transfers = (
            hardware.setup_seconds * (not _LOADING.isdisjoint(self.phases))
            + hardware.round_seconds * self.rounds
            + hardware.word_seconds * (sent - self.broadcast_words)
            + hardware.broadcast_word_seconds * self.broadcast_words
        )
        return Seconds(
            transfers=transfers,
            modules=(hardware.work_seconds + hardware.float_seconds) * self.pim_time,
            host=hardware.host_seconds * self.cpu_work,
        )

    def _combine(self, other: Cost, sign: int) -> Cost:
        """A peak cannot be taken back, so a difference keeps the greater too."""
        names, zero = (*_COUNTS, "broadcast_words"), _nothing(len(self.module_words))
        phases = {
            name: self.phases.get(name, zero)._combine(other.phases.get(name, zero), sign)
            for name in self.phases | other.phases
        }
        return Cost(
            **{name: getattr(self, name) + sign * getattr(other, name) for name in names},
            host_words=max(self.host_words, other.host_words),
            phases={name: cost for name, cost in phases.items() if cost != zero},
        )

    def __add__(self, other: Cost) -> Cost:
        return self._combine(other, 1)

    def __sub__(self, other: Cost) -> Cost:
        return self._combine(other, -1)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cost) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in _COUNTS
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrations.cost(state))

    def __repr__(self) -> str:
        names = ("rounds", "words", "communication_time", "pim_work", "pim_time", "cpu_work")
        lines = [f"  {name:<20}{getattr(self, name):>16,}" for name in (*names, "host_words")]
        if len(self.phases) > 1:
            lines.append(f"  {'phase':<24}{'words':>12}{'pim_work':>14}{'cpu_work':>14}")
            lines += [
                f"  {name:<24}{cost.words:>12,}{cost.pim_work:>14,}{cost.cpu_work:>14,}"
                for name, cost in self.phases.items()
            ]
        return "\n".join([f"Cost on {len(self.module_words):,} modules", *lines])


def _nothing(modules: int) -> Cost:
    words, work = np.zeros((2, modules), np.int64)
    return Cost(
        rounds=0, communication_time=0, pim_time=0, cpu_work=0, module_words=words, module_work=work
    )


def sum_of_phases(modules: int, phases: Iterable[tuple[str, dict[str, Any]]]) -> Cost:
    total = _nothing(modules)
    for name, counts in phases:
        cost = Cost(**counts)
        total += replace(cost, phases={name: cost})
    return total
