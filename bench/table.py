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
        rows = [
            "| Work | pkdtree, ms | Fastest rival | Its time, ms | Ratio | Target |",
            "|---|--:|---|--:|--:|--:|",
        ]
        for name, cell in list(self.cells.items()):
            if cell.ours is None:
                continue
            rivals = self.cells[cell.against].rivals if cell.against else cell.rivals
            if not rivals:
                rows.append(f"| {name} | {_ms(cell.ours)} | | | | |")
                continue
            best = min(rivals, key=rivals.__getitem__)
            ratio = rivals[best] / cell.ours
            target = "" if cell.target is None else f"{cell.target:.3g}x"
            missed = " MISSED" if ratio < (cell.target or 0) else ""
            rows.append(
                f"| {name} | {_ms(cell.ours)} | {best} | {_ms(rivals[best])} "
                f"| {ratio:.3g}x | {target}{missed} |"
            )
        return (rows if len(rows) > 2 else []) + [f"\n{note}" for note in self.notes]


def _ms(seconds: float) -> str:
    return f"{seconds * 1e3:.3g}" if seconds < 0.1 else f"{seconds * 1e3:.0f}"
