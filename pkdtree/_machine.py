"""The simulated machine, and what calls on it cost."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, NoReturn

from . import _checks as checks
from ._checks import Ints
from ._engine import core

_MAX_MODULES = 2**16


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Cost:
    """Model counts of a call, or of many; not hardware times. Costs add and subtract.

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
    """Tasks, records and points that the host handled."""
    module_words: Ints
    """The 8-byte words that each module received and sent."""
    module_work: Ints
    """The records, boxes and points that each module examined or wrote."""

    @property
    def words(self) -> int:
        """The 8-byte words that crossed between the host and the modules."""
        return int(self.module_words.sum())

    @property
    def pim_work(self) -> int:
        """The work of all modules."""
        return int(self.module_work.sum())

    def _combine(self, other: Cost, sign: int) -> Cost:
        names = [field.name for field in fields(self)]
        return Cost(**{name: getattr(self, name) + sign * getattr(other, name) for name in names})

    def __add__(self, other: Cost) -> Cost:
        return self._combine(other, 1)

    def __sub__(self, other: Cost) -> Cost:
        return self._combine(other, -1)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cost) and all(
            checks.same(getattr(self, field.name), getattr(other, field.name))
            for field in fields(self)
        )

    def __repr__(self) -> str:
        names = ("rounds", "words", "communication_time", "pim_work", "pim_time", "cpu_work")
        lines = [f"  {name:<20}{getattr(self, name):>16,}" for name in names]
        return "\n".join([f"Cost on {len(self.module_words):,} modules", *lines])


class Machine:
    """A simulated processing-in-memory machine, to pass as ``backend``.

    Parameters
    ----------
    modules : int
        P, from 1 to 65,536.
    module_bytes : int
        Each module's memory. A call that would overfill one raises MemoryError and changes nothing.
    placement : {"hash", "subtree"}
        Each paper's own design, or the baseline of one subtree a module.
    cached_groups : int, optional
        Replicate only this many groups of the log-star decomposition; by default, all.
    push_pull : bool
        Pull a node to the host when too many queries want it.
    counters : {"approximate", "exact"}
        How updates keep the sizes of subtrees.
    seed : int
        Of the hashes and the counters' coins. Counts are the same on every run with one seed.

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
        placement: str = "hash",
        cached_groups: int | None = None,
        push_pull: bool = True,
        counters: str = "approximate",
        seed: int = 0,
    ) -> None:
        modules = checks.positive(modules, "modules")
        if modules > _MAX_MODULES:
            raise ValueError(f"modules must be at most {_MAX_MODULES}, not {modules}")
        groups = 64 if cached_groups is None else checks.integer(cached_groups, "cached_groups")
        if groups < 0:
            raise ValueError(f"cached_groups must not be negative, but is {groups}")
        self._core = core.Machine(
            modules,
            checks.positive(module_bytes, "module_bytes") // 8,
            checks.choice(placement, "placement", "hash", "subtree") == "subtree",
            min(groups, 64),
            bool(push_pull),
            checks.choice(counters, "counters", "approximate", "exact") == "exact",
            checks.integer(seed, "seed") % 2**64,
        )
        self._settings: dict[str, Any] = {
            "modules": modules,
            "module_bytes": module_bytes,
            "placement": placement,
            "cached_groups": cached_groups,
            "push_pull": push_pull,
            "counters": counters,
            "seed": seed,
        }
        self._lock = threading.RLock()
        self._in_call = False
        self._before_last = self.total

    @property
    def modules(self) -> int:
        """The number of modules, P."""
        return int(self._settings["modules"])

    @property
    def last(self) -> Cost:
        """The cost of the latest call that used this machine."""
        with self._lock:
            return self.total - self._before_last

    @property
    def total(self) -> Cost:
        """The cost of all calls so far."""
        with self._lock:
            return Cost(
                **dict(zip((f.name for f in fields(Cost)), self._core.total(), strict=True))
            )

    @property
    def words_stored(self) -> Ints:
        """The words of each module's memory that are in use."""
        with self._lock:
            return self._core.words_stored()

    @contextlib.contextmanager
    def _call(self) -> Iterator[core.Machine]:
        """One call at a time has the machine. Nothing is left to fail once the call is made."""
        with self._lock:
            nested = self._in_call
            if not nested:
                self._before_last = self.total
            try:
                self._in_call = True
                yield self._core
            finally:
                self._in_call = nested

    def __repr__(self) -> str:
        return f"Machine({', '.join(f'{k}={v!r}' for k, v in self._settings.items())})"

    def __deepcopy__(self, memo: object) -> Machine:
        # A machine is a device: estimators that scikit-learn clones go on sharing it.
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("a pim.Machine cannot be pickled: its modules' memories are not stored")


def as_machine(backend: object) -> Machine:
    if not isinstance(backend, Machine):
        raise TypeError(f"backend must be None or a pkdtree.pim.Machine, not {backend!r}")
    return backend
