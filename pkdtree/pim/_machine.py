"""The simulated machine."""

from __future__ import annotations

from typing import Any, Literal, NoReturn

from .. import _input as inputs
from .._engine import core
from .._types import Ints
from ._cost import Cost, sum_of_phases

_MAX_MODULES = 2**16  # a node's handle has 16 bits for its module
_ALL_GROUPS = 64  # more than log* of any number of modules
_HOST_BYTES = 2**20  # for each module; above the P log^3 n words that the paper asks for


class Machine:
    """A simulated processing-in-memory (PIM) machine, to pass as ``backend``.

    The machine is a host and P modules, each with a processor and a private memory, which exchange
    messages in rounds. A tree or a clustering that runs on it gives the same exact answers as on
    the CPU, and the machine counts the communication and the work.

    Parameters
    ----------
    modules : int, default 1024
        The number of modules, P, from 1 to 65,536.
    module_bytes : int, default 64 * 2**20
        The size of each module's memory. A call that would overfill one raises MemoryError and
        changes nothing.
    placement : {"hash", "subtree"}, default "hash"
        How nodes are assigned to modules. "hash" is the design of the PIM-kd-tree or PIM R-tree
        paper, and "subtree" is a baseline that gives each module one subtree.
    cached_groups : int, optional
        The kd-tree's nodes fall into groups by the sizes of their subtrees (the paper's log-star
        decomposition), and modules keep copies of nearby nodes of the same group. Make such copies
        in only this many groups, from the root down. By default, all groups have them.
    push_pull : bool, default True
        Whether the host fetches a node that too many queries want, instead of sending all of those
        queries to the node's module.
    counters : {"approximate", "exact"}, default "approximate"
        Whether updates keep the sizes of subtrees with the paper's randomised counters, which need
        less communication in small batches, or exactly.
    chunk : int, default 1
        Up to this many nodes share a module and count as one (section 5 of the PIM-kd-tree paper).
    host_bytes : int, optional
        The host's memory for the modules' records and messages. A call that needs more takes more
        rounds. By default it is 1 MiB for each module.
    seed : int, default 0
        The seed of the hashes, the sampling and the randomised counters. Counts are the same on
        every run with one seed.

    Raises
    ------
    ValueError
        If a number is out of range, or a choice is not one of those listed.

    See Also
    --------
    Cost : The counts that ``last`` and ``total`` give.

    Examples
    --------
    >>> machine = pim.Machine(modules=16)
    >>> tree = KDTree(np.arange(1000).reshape(-1, 1), backend=machine)
    >>> tree.query([[41.7]])[1]
    array([42])
    >>> 0 < machine.last.words < machine.total.words
    True
    """

    def __init__(
        self,
        modules: int = 1024,
        *,
        module_bytes: int = 64 * 2**20,
        placement: Literal["hash", "subtree"] = "hash",
        cached_groups: int | None = None,
        push_pull: bool = True,
        counters: Literal["approximate", "exact"] = "approximate",
        chunk: int = 1,
        host_bytes: int | None = None,
        seed: int = 0,
    ) -> None:
        modules = inputs.positive(modules, "modules")
        if modules > _MAX_MODULES:
            raise ValueError(f"modules must be at most {_MAX_MODULES}, not {modules}")
        groups = (
            _ALL_GROUPS if cached_groups is None else inputs.integer(cached_groups, "cached_groups")
        )
        if groups < 0:
            raise ValueError(f"cached_groups must not be negative, but is {groups}")
        usual = _HOST_BYTES * modules
        room = usual if host_bytes is None else inputs.integer(host_bytes, "host_bytes")
        if room < 0:
            raise ValueError(f"host_bytes must not be negative, but is {room}")
        self._core = core.Machine(
            modules,
            inputs.positive(module_bytes, "module_bytes") // 8,
            inputs.choice(placement, "placement", "hash", "subtree") == "subtree",
            min(groups, _ALL_GROUPS),
            bool(push_pull),
            inputs.choice(counters, "counters", "approximate", "exact") == "exact",
            inputs.positive(chunk, "chunk"),
            min(room, inputs.HUGE) // 8,
            inputs.integer(seed, "seed") % 2**64,
        )
        self._settings: dict[str, Any] = {
            "modules": modules,
            "module_bytes": module_bytes,
            "placement": placement,
            "cached_groups": cached_groups,
            "push_pull": push_pull,
            "counters": counters,
            "chunk": chunk,
            "host_bytes": host_bytes,
            "seed": seed,
        }

    @property
    def modules(self) -> int:
        """The number of modules, P."""
        return int(self._settings["modules"])

    @property
    def last(self) -> Cost:
        """The cost of the latest call that used this machine."""
        return sum_of_phases(self.modules, self._core.phases(False))

    @property
    def total(self) -> Cost:
        """The cost of all calls so far."""
        return sum_of_phases(self.modules, self._core.phases(True))

    @property
    def words_stored(self) -> Ints:
        """The words of each module's memory that are in use."""
        return self._core.words_stored()

    def __repr__(self) -> str:
        return f"Machine({', '.join(f'{k}={v!r}' for k, v in self._settings.items())})"

    def __deepcopy__(self, memo: object) -> Machine:
        # A machine is a device: estimators that scikit-learn clones go on sharing it.
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("a pim.Machine cannot be pickled: its modules' memories are not stored")


def device_of(backend: object) -> core.Machine | None:
    if backend is None:
        return None
    if not isinstance(backend, Machine):
        raise TypeError(f"backend must be None or a pkdtree.pim.Machine, not {backend!r}")
    return backend._core
