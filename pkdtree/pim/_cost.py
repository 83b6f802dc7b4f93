"""What calls on a machine cost."""

from __future__ import annotations

from dataclasses import dataclass, fields

from .. import _checks as checks
from .._checks import Ints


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
