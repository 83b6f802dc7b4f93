"""Writes measured tables into the manual."""

import textwrap
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"


def paragraph(text: str) -> list[str]:
    return [*textwrap.wrap(text, 100, break_on_hyphens=False), ""]


def write_section(page: str, name: str, lines: list[str]) -> None:
    """Replaces what stands between the page's `<!-- name -->` and `<!-- end -->`."""
    path = DOCS / page
    before, marker, rest = path.read_text("utf-8").partition(f"<!-- {name} -->\n")
    if not marker:
        raise LookupError(f"{page} has no section that is marked {name!r}")
    body = "\n".join(lines).strip()
    path.write_text(f"{before}{marker}\n{body}\n\n{rest[rest.index('<!-- end -->') :]}", "utf-8")
