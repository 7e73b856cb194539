import json

import pytest

from jaxgnep._cli import main


def test_table_and_skipped_games(capsys):
    assert main(["collection", "A.11", "A.7"]) == 0
    header, row, skipped = capsys.readouterr().out.splitlines()
    assert "R_f" in header and "compile" in header
    assert row.split()[:4] == ["A.11", "2", "2", "0"] and row.endswith("solved")
    assert "skipped" in skipped and "--tables" in skipped


def test_json_and_the_exit_code_of_a_failure(capsys):
    assert main(["collection", "A.8", "--solver", "alm", "--json"]) == 1
    rows = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [row["success"] for row in rows] == [False, True, True]
    assert rows[2]["outer_steps"] == rows[2]["published_outer"] == 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "No such file"), ("{", "not valid JSON"), ('{"A.7": {"M": [1]}}', "shape (20, 20)")],
)
def test_bad_tables(tmp_path, capsys, content, cause):
    path = tmp_path / "numbers.json"
    if content is not None:
        path.write_text(content)
    with pytest.raises(SystemExit, match="2"):
        main(["collection", "A.7", "--tables", str(path)])
    assert cause in capsys.readouterr().err


def test_unknown_game(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["collection", "A.99"])
    assert "There is no game 'A.99'" in capsys.readouterr().err
