"""The tables that the benchmarks write."""

import report
from measure import Row


def test_a_table_shows_the_median_run_and_replaces_only_its_section(tmp_path):
    runs = [[Row("A", ratio, "× faster", 3, None, f"at {ratio}")] for ratio in (0.8, 0.25, 0.5)]
    page = tmp_path / "page.md"
    page.write_text("<!-- a -->\nold\n<!-- end -->\n<!-- b -->\nkept\n<!-- end -->\n")
    report.publish("a", report.table(runs), page)
    text = page.read_text("utf-8")
    assert "| A | **2× slower** | 0.25 to 0.8 | at 0.5 |\n" in text
    assert "kept" in text and "old" not in text and "MISSED" not in text
    assert "MISSED" in report.table(runs, targets=True)
