"""The side-by-side table."""

from collections import defaultdict
from dataclasses import dataclass, field


@dataclass
class Cell:
    """Our time for one piece of work, and the time of each rival."""

    ours: float | None = None
    rivals: dict[str, float] = field(default_factory=dict)
    target: float | None = None  # the least acceptable ratio of the best rival's time to ours
    against: str | None = None  # another cell whose rivals count for this one


@dataclass
class Table:
    cells: dict[str, Cell] = field(default_factory=lambda: defaultdict(Cell))
    notes: list[str] = field(default_factory=list)

    def lines(self) -> list[str]:
        """The table as the manual has it, then the notes, then the targets that were missed."""
        rows = [
            "| Work | pkdtree, ms | Fastest rival | Its time, ms | Ratio |",
            "|---|--:|---|--:|--:|",
        ]
        missed = []
        for name, cell in list(self.cells.items()):
            rivals = self.cells[cell.against].rivals if cell.against else cell.rivals
            if cell.ours is None:
                continue
            if not rivals:
                rows.append(f"| {name} | {_ms(cell.ours)} | | | |")
                continue
            best = min(rivals, key=rivals.__getitem__)
            ratio = rivals[best] / cell.ours
            rows.append(
                f"| {name} | {_ms(cell.ours)} | {best} | {_ms(rivals[best])} | {ratio:.3g}x |"
            )
            if ratio < (cell.target or 0):
                missed.append(f"Below its target of {cell.target:.3g}x: {name}, at {ratio:.3g}x")
        return [*(rows if len(rows) > 2 else []), "", *self.notes, "", *missed]


def _ms(seconds: float) -> str:
    return f"{seconds * 1e3:.3g}" if seconds < 0.1 else f"{seconds * 1e3:.0f}"
