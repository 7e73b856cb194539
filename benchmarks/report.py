"""Rows as tables: for the manual, and with the targets for developers."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from measure import Row

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def table(rows: Sequence[Row], targets: bool = False) -> str:
    lines = [["Work", "Measured", "Range", "Detail", "Target"]]
    lines += [[row.work, figure(row), _range(row), row.detail, row.target] for row in rows]
    shown = [True, True, any(map(_range, rows)), True, targets]
    lines.insert(1, ["---"] * len(shown))
    cells = ([cell for cell, shows in zip(line, shown, strict=True) if shows] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def figure(row: Row) -> str:
    """Where a peer wins, it says so in bold."""
    if _is_lost(row):
        return f"**{_number(1 / row.value)}× slower**"
    return _number(row.value) + row.unit


def publish(section: str, text: str, page: Path = PAGE) -> None:
    """Replace what stands between the section's marks, if the page has them."""
    marks = re.compile(f"(<!-- {section} -->\n).*?(<!-- end -->)", re.DOTALL)
    page.write_text(
        marks.sub(lambda m: f"{m[1]}\n{text}\n{m[2]}", page.read_text("utf-8")), "utf-8"
    )


def _is_lost(row: Row) -> bool:
    return row.unit == "× faster" and row.value < 1


def _range(row: Row) -> str:
    values = np.atleast_1d(row.values) ** (-1.0 if _is_lost(row) else 1.0)
    return f"{_number(values.min())} to {_number(values.max())}" if np.ptp(values) else ""


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
