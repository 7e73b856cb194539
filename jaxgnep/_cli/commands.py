"""The subcommands of `jaxgnep`, and their tables."""

import argparse
import json
import math
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from .. import ALM, AcceleratedALM, Solution, collection, solve
from .._transforms.threads import enable_x64
from . import markets
from .showcase import SHOWCASES

_HEADER = (
    f"{'game':6} {'N':>3} {'n':>4} {'start':>6} {'outer':>6} {'(paper)':>7} {'inner':>6} "
    f"{'(paper)':>7} {'factor.':>7} {'R_f':>8} {'R_o':>8} {'R_c':>8} {'rho_max':>8} "
    f"{'compile s':>9} {'solve ms':>9}  status"
)
_ROW = (
    "{game:6} {players:3} {variables:4} {start:>6} {outer_steps:6} {published_outer:>7} "
    "{inner_steps:6} {published_inner:>7} {factorizations:7} {feasibility:8.1e} {optimality:8.1e} "
    "{complementarity:8.1e} {rho_max:8.3g} {compile_seconds:9.2f} {milliseconds:9.2f}  {status}"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 if every run was solved, and 1 if not. Bad arguments exit with 2."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    with enable_x64(True):
        return arguments.run(parser, arguments)


def _collection(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> int:
    examples: dict[str, collection.Example | collection.MissingTables] = {}
    for name in arguments.names or collection.NAMES:
        try:
            examples[name] = collection.load(name, tables=arguments.tables)
        except collection.MissingTables as reason:
            examples[name] = reason
        except (OSError, ValueError) as error:
            parser.error(str(error))

    solver = ALM() if arguments.solver == "alm" else AcceleratedALM()
    outcomes = []
    if not arguments.json:
        print(_HEADER, flush=True)
    for name, example in examples.items():
        for row in _rows(name, example, solver):
            print(_as_json(row) if arguments.json else _as_text(row), flush=True)
            outcomes.append(row.get("success"))
    solved, failed, skipped = (outcomes.count(outcome) for outcome in (True, False, None))
    print(f"{solved} runs solved, {failed} failed, {skipped} games skipped", file=sys.stderr)
    return 1 if failed else 0


def _applied(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> int:
    if unknown := [name for name in arguments.names if name not in SHOWCASES]:
        parser.error(f"There is no model {unknown[0]!r}. Choose from {', '.join(SHOWCASES)}.")
    _check_seed(parser, arguments.seed)
    failed = False
    for name in arguments.names or SHOWCASES:
        showcase = SHOWCASES[name]
        instance, began = showcase.generate(seed=arguments.seed), time.perf_counter()
        solution = jax.device_get(solve(*instance))
        variables = sum(leaf.size for leaf in jax.tree.leaves(solution.x))
        print(
            f"{name}: {showcase.title}\n  {_status(solution)}: {variables} variables, "
            f"{solution.stats.factorizations} factorizations, "
            f"{time.perf_counter() - began:.1f} s with compilation",
            flush=True,
        )
        if solution.success:
            for label, figure in showcase.figures(solution.x[0], instance.params).items():
                print(f"  {label:20} {figure}", flush=True)
        failed |= not solution.success
    return int(failed)


def _batch(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> int:
    _check_seed(parser, arguments.seed)
    if arguments.size < 1:
        parser.error(f"The size must be at least 1, but is {arguments.size}.")
    return int(not markets.run(arguments.size, arguments.seed))


def _check_seed(parser: argparse.ArgumentParser, seed: int) -> None:
    if seed < 0:
        parser.error(f"The seed must not be negative, but is {seed}.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxgnep", description="Generalized Nash games in JAX.")
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser(
        "collection",
        help="solve the test collection",
        description="Solve games of the test collection in float64, and print each run beside "
        "the counts that Kanzow and Steck published. Exits with 1 if a run fails.",
    )
    command.add_argument("names", nargs="*", metavar="NAME", help="such as A.11; by default all")
    command.add_argument(
        "--solver", choices=["default", "alm"], default="default", help="alm is the paper's method"
    )
    command.add_argument("--tables", metavar="PATH", help="tables.json, which four games need")
    command.add_argument("--json", action="store_true", help="one JSON object on each line")
    command.set_defaults(run=_collection)

    command = commands.add_parser(
        "applied",
        help="solve a road network, an electricity market and a pricing game",
        description="Solve seeded models from jaxgnep.games in float64, and print what their "
        "equilibria mean in their own units. Exits with 1 if a solve fails.",
    )
    command.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(SHOWCASES)}; by default all"
    )
    command.add_argument("--seed", type=int, default=0, help="draws other data; by default 0")
    command.set_defaults(run=_applied)

    command = commands.add_parser(
        "batch",
        help="solve many markets at once, with a gradient",
        description="Solve a seeded batch of Cournot markets in float64, and differentiate their "
        "mean price in a tax. Exits with 1 if a solve fails.",
    )
    command.add_argument("--size", type=int, default=100_000, help="by default 100,000")
    command.add_argument("--seed", type=int, default=0, help="draws other data; by default 0")
    command.set_defaults(run=_batch)
    return parser


def _rows(
    name: str, example: collection.Example | collection.MissingTables, solver: ALM | AcceleratedALM
) -> Iterator[dict[str, Any]]:
    if isinstance(example, collection.MissingTables):
        yield {"game": name, "status": "skipped", "reason": f"{example}; pass --tables PATH"}
        return
    began = time.perf_counter()
    program = jax.jit(lambda x0: solve(example.game, x0, solver=solver))
    compiled = program.lower(example.runs[0].x0).compile()
    for run in example.runs:
        ready = time.perf_counter()
        solution = jax.block_until_ready(compiled(run.x0))
        ended = time.perf_counter()
        figures = vars(solution.stats) | vars(solution.residuals)
        yield {
            "game": name,
            "players": example.players,
            "variables": sum(leaf.size for leaf in jax.tree.leaves(run.x0)),
            "start": run.start,
            "success": bool(solution.success),
            "status": _status(solution),
            **{key: value.item() for key, value in figures.items()},
            "published_outer": run.published_outer,
            "published_inner": run.published_inner,
            "compile_seconds": ready - began if run is example.runs[0] else 0.0,
            "solve_seconds": ended - ready,
        }


def _status(solution: Solution) -> str:
    return solution.message.split(":")[0].lower()


def _as_json(row: dict[str, Any]) -> str:
    def finite(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps({key: finite(value) for key, value in row.items()})


def _as_text(row: dict[str, Any]) -> str:
    if "reason" in row:
        return f"{row['game']:6} skipped: {row['reason']}"
    row = {key: "failed" if value is None else value for key, value in row.items()}
    return _ROW.format(**row, milliseconds=1e3 * row["solve_seconds"])
