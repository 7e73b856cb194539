"""Run the scoreboard, and write it to the manual. Each game's outcome goes to `results/`."""

import argparse
import json
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path

import jax
import report
from released import COMMIT, checkout
from scoreboard import FAMILIES
from scoreboard.scoring import Outcome, Setting
from scoreboard.table import Score, table

_HERE = Path(__file__).parent
_PAGE = _HERE.parent / "docs" / "scoreboard.md"
_RECORD = _HERE / "scoreboard" / f"{COMMIT}.json"
_PRECISIONS = ("float64", "float32")


def _run(name: str, setting: Setting) -> tuple[list[Outcome], float]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # Failures are counted.
    began = time.perf_counter()
    return list(FAMILIES[name](setting)), time.perf_counter() - began


def _path(version: str, precision: str, name: str) -> Path:
    return _HERE / "results" / version / precision / f"{name}.json"


def _score(version: str, names: list[str], arguments: argparse.Namespace) -> None:
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn"), max_tasks_per_child=1) as pool:
        jobs = {
            pool.submit(_run, name, Setting(p == "float32", arguments.real, arguments.tables)): (
                p,
                name,
            )
            for name in names
            for p in arguments.precision or _PRECISIONS
        }
        for job in as_completed(jobs):
            if error := job.exception():  # Said at once, since the others go on for an hour.
                print(*jobs[job], repr(error), sep=" | ", file=sys.stderr, flush=True)
            elif (result := job.result())[0]:  # Else its data are absent.
                _save(_path(version, *jobs[job]), result[0])
                cells = Score.of(result[0]).cells()
                print(*jobs[job], *cells, f"{result[1]:.0f} s", sep=" | ", flush=True)
    for job in jobs:
        job.result()  # Raises the first error.


def _save(path: Path, outcomes: list[Outcome]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(outcomes))


def _scores(version: str, precision: str) -> dict[str, Score]:
    paths = {name: _path(version, precision, name) for name in FAMILIES}
    return {name: Score.of(json.loads(p.read_text())) for name, p in paths.items() if p.exists()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help="a part of their names")
    parser.add_argument("--tables", metavar="PATH", help="tables.json, which four games need")
    parser.add_argument("--real", metavar="PATH", type=Path, help="the public models' folder")
    parser.add_argument("--precision", choices=_PRECISIONS, action="append")
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    parser.add_argument("--release", action="store_true", help=f"record {COMMIT} instead")
    arguments = parser.parse_args()
    names = [name for name in FAMILIES if any(part in name for part in arguments.families or [""])]
    if not names:
        parser.error(f"no such family; choose from {', '.join(FAMILIES)}")

    record = json.loads(_RECORD.read_text())
    if arguments.release:
        with checkout(COMMIT) as folder:
            if folder is None:
                parser.error(f"git does not have {COMMIT}")
            sys.path.insert(0, folder)  # The processes inherit it.
            _score(COMMIT, names, arguments)
        record = {p: record[p] | _scores(COMMIT, p) for p in _PRECISIONS}
        _RECORD.write_text(json.dumps(record).replace("], ", "],\n") + "\n")
        return
    _score("current", names, arguments)
    for precision in _PRECISIONS:
        released = {name: Score(*score) for name, score in record[precision].items()}
        scores = _scores("current", precision)
        print(f"\n{precision}\n{table(scores, released, COMMIT)}")
        if scores.keys() == FAMILIES.keys():  # A part would drop rows from the page.
            report.publish(precision, table(scores, released, COMMIT), _PAGE)


if __name__ == "__main__":
    main()
