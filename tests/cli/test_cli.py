import json
import re

import numpy as np
import pytest
from scipy.optimize import brentq

import jaxgnep as gn
from jaxgnep._cli import main
from jaxgnep._cli.showcase import SHOWCASES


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


@pytest.mark.slow
def test_applied_solves_one_model_of_each_kind(capsys):
    assert main(["applied"]) == 0
    printed = capsys.readouterr().out
    assert re.findall(r"^(\w+): .*\n  solved", printed, re.M) == list(SHOWCASES)
    assert all(unit in printed for unit in ("minutes", "$/MWh", "a car")) and "nan" not in printed


def test_applied_prints_the_equilibrium_of_the_chosen_model_and_seed(capsys):
    assert main(["applied", "pricing", "--seed", "3"]) == 0
    printed = capsys.readouterr().out
    (prices,) = gn.solve(*gn.games.logit_pricing(5, 4, seed=3)).x
    assert f"${prices.min():,.0f} to ${prices.max():,.0f}" in printed and "traffic" not in printed


def test_applied_prints_no_figures_for_a_failed_solve(capsys, monkeypatch):
    game, x0, params = SHOWCASES["pricing"].generate()
    broken = gn.games.Instance(game, x0, params | {"cost": np.nan * params["cost"]})
    monkeypatch.setitem(
        SHOWCASES, "pricing", SHOWCASES["pricing"]._replace(generate=lambda seed: broken)
    )
    with pytest.warns(RuntimeWarning, match="The solve failed"):
        assert main(["applied", "pricing"]) == 1
    printed = capsys.readouterr().out
    assert "20 variables" in printed and "solved" not in printed and "$" not in printed


@pytest.mark.parametrize(
    ("arguments", "cause"), [(["tides"], "no model 'tides'"), (["--seed", "-1"], "negative")]
)
def test_applied_rejects_bad_arguments(capsys, arguments, cause):
    with pytest.raises(SystemExit, match="2"):
        main(["applied", *arguments])
    assert cause in capsys.readouterr().err


def test_batch_prints_the_price_and_its_slope(capsys):
    assert main(["batch", "--size", "40", "--seed", "2"]) == 0
    price, slope = re.search(r"\$(\S+), which rises by \$(\S+)", capsys.readouterr().out).groups()
    rng = np.random.default_rng(2)
    costs, caps = rng.uniform(2, 10, (40, 5)), rng.uniform(100, 400, 40)

    def total_output(cost, cap):
        """Where every firm produces, the first-order conditions add up to one equation."""
        return min(cap, brentq(lambda q: cost.sum() + 0.2 * q - 4.4 * 500 * q**-0.6, 1, 1e4))

    low, mean, high = (
        np.mean(500 * np.array(list(map(total_output, costs + tax, caps))) ** -0.6)
        for tax in (0.999, 1, 1.001)
    )
    assert [float(price), float(slope)] == pytest.approx([mean, (high - low) / 0.002], abs=0.006)


def test_batch_rejects_an_empty_one(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["batch", "--size", "0"])
    assert "at least 1" in capsys.readouterr().err
