"""The tables that the benchmarks write."""

import report
from measure import Row


def test_a_table_shows_the_median_run_and_replaces_only_its_section(tmp_path):
    rows = [Row("A", [0.8, 0.25, 0.5], "× faster", 3, None, "why")]
    page = tmp_path / "page.md"
    page.write_text("<!-- a -->\nold\n<!-- end -->\n<!-- b -->\nkept\n<!-- end -->\n")
    report.publish("a", report.table(rows), page)
    text = page.read_text("utf-8")
    assert "| A | **2× slower** | 1.25 to 4 | why |\n" in text
    assert "kept" in text and "old" not in text and "MISSED" not in text
    assert "MISSED" in report.table(rows, targets=True)
