"""Running a flat program as JAX operations, with some of its constants or steps replaced."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
from jax.extend import source_info_util

from .flat import Program, Slot, Step
from .table import scan_counts

Run = Callable[..., Sequence[Any]]  # From the operands of a step or a program to its results.


def evaluate(
    program: Program,
    inputs: Sequence[Any],
    constants: Mapping[Program, Mapping[Slot, Any]] = {},
    instead: Callable[[Step], Run | None] = lambda step: None,
) -> list[Any]:
    """Both `constants` and `instead` reach into the programs that `open_programs` lists."""
    values = {**program.constants, **constants.get(program, {})}
    values.update(zip(program.inputs, inputs, strict=True))
    for step in program.steps:
        operands = [values[slot] for slot in step.inputs]
        results = run_step(step, operands, constants, instead)
        values.update(zip(step.outputs, results, strict=True))
    return [values[slot] for slot in program.outputs]


def run_step(
    step: Step,
    operands: list[Any],
    constants: Mapping[Program, Mapping[Slot, Any]] = {},
    instead: Callable[[Step], Run | None] = lambda step: None,
) -> Sequence[Any]:
    def body(inner: Program) -> Run:
        return lambda *operands: evaluate(inner, operands, constants, instead)

    scopes = source_info_util.current_name_stack() + step.source.name_stack
    with source_info_util.user_context(step.source.traceback, name_stack=scopes):
        if not step.is_open:
            return (instead(step) or step)(*operands)
        bodies = [body(each.program) for each in step.bodies]
        return _TRACED_AGAIN[step.name](step.params, operands, *bodies)


def open_programs(program: Program) -> Iterator[Program]:
    yield program
    for step in program.steps:
        for body in step.bodies if step.is_open else ():
            yield from open_programs(body.program)


def _cond(params: dict[str, Any], operands: list[Any], *branches: Run) -> Sequence[Any]:
    return jax.lax.switch(operands[0], branches, *operands[1:])


def _while(params: dict[str, Any], operands: list[Any], test: Run, body: Run) -> Sequence[Any]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: test(*operands[:first], *carry)[0],
        lambda carry: body(*operands[first:second], *carry),
        operands[second:],
    )


def _scan(params: dict[str, Any], operands: list[Any], body: Run) -> Sequence[Any]:
    fixed, carried = scan_counts(params)

    def advance(carry: Sequence[Any], entries: Sequence[Any]) -> tuple[Any, Any]:
        results = body(*operands[:fixed], *carry, *entries)
        return results[:carried], results[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    first, stacks = operands[fixed : fixed + carried], operands[fixed + carried :]
    last, results = jax.lax.scan(advance, first, stacks, **options)
    return [*last, *results]


def _checkpoint(params: dict[str, Any], operands: list[Any], body: Run) -> Sequence[Any]:
    options = {"policy": params["policy"], "prevent_cse": bool(params["prevent_cse"])}
    return jax.checkpoint(body, **options)(*operands)


CHECKPOINTS = "checkpoint", "remat2"
_TRACED_AGAIN: dict[str, Callable[..., Sequence[Any]]] = {
    "cond": _cond,
    "scan": _scan,
    "while": _while,
    **dict.fromkeys(CHECKPOINTS, _checkpoint),
}
