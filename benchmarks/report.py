"""The rows of several runs as tables: for the manual, and with the targets for developers."""

import re
from collections.abc import Sequence
from pathlib import Path
from statistics import median_low

from measure import Row

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def table(runs: Sequence[Sequence[Row]], targets: bool = False) -> str:
    """Each run has the same rows. The details are those of the run that gave the median."""
    lines = [["Work", "Median" if len(runs) > 1 else "Measured", "Range", "Detail", "Target"]]
    for repeats in zip(*runs, strict=True):
        values = [row.value for row in repeats]
        row = repeats[values.index(median_low(values))]
        span = f"{_number(min(values))} to {_number(max(values))}"
        lines.append([row.work, figure(row), span, row.detail, row.target])
    shown = [True, True, len(runs) > 1, True, targets]
    lines.insert(1, ["---"] * len(shown))
    cells = ([cell for cell, shows in zip(line, shown, strict=True) if shows] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)


def figure(row: Row) -> str:
    """Where a peer wins, it says so in bold."""
    if row.unit == "× faster" and row.value < 1:
        return f"**{_number(1 / row.value)}× slower**"
    return _number(row.value) + row.unit


def publish(section: str, text: str, page: Path = PAGE) -> None:
    """Replace what stands between the section's marks, if the page has them."""
    marks = re.compile(f"(<!-- {section} -->\n).*?(<!-- end -->)", re.DOTALL)
    page.write_text(
        marks.sub(lambda m: f"{m[1]}\n{text}\n{m[2]}", page.read_text("utf-8")), "utf-8"
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
