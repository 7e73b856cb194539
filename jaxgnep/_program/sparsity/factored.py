"""A `vmap` that keeps a broadcast as its factors, so that sums over it become matrix products.

In a logit market, the change of every buyer's every choice with every price is an array with
three axes. It is only a few products of arrays with two, and is never formed.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._transforms.meshes import mesh_in_use
from ..._transforms.shards import axes_of_type, vary
from ..flat import Step
from .seeded import SeededProgram

_LARGE = 2**18  # Entries. Smaller arrays stay in the cache, and are quicker to form.
_MOST_TERMS = 16
Shape = tuple[int, ...]


class _Term(NamedTuple):
    """A product of arrays that broadcast to the batch's axis followed by the value's axes."""

    common: Array  # The same for the whole batch.
    factors: tuple[Array, ...] = ()

    def map(self, function: Callable[[Array], Array]) -> "_Term":
        return _Term(function(self.common), tuple(map(function, self.factors)))


Terms = list[_Term]  # Their sum.


def factored_map(function: Callable[..., Array], *stacks: Array) -> Array:
    """`jax.vmap(function)(*stacks)`, up to rounding."""
    count = len(stacks[0])
    program, traced = SeededProgram.trace(function, [jnp.asarray(stack)[0] for stack in stacks])
    is_small = count * max(math.prod(program.shape(k)) for k in program.varying) < _LARGE
    has_effects = any(step.has_effects for step in program.steps)
    if is_small or has_effects or mesh_in_use(traced).explicit_axes:
        return jax.vmap(function)(*stacks)
    values = program.constants | dict(zip(program.traced, traced, strict=True))
    values |= zip(program.seeds, map(jnp.asarray, stacks), strict=True)

    def formed(slot: int) -> Array:
        if isinstance(terms := values[slot], list):
            whole = _formed(terms, (count, *program.shape(slot)))
            values[slot] = vary(whole, axes_of_type(program.types[slot]))
        return values[slot]

    def as_terms(slot: int) -> Terms:
        if isinstance(value := values[slot], list):
            return value
        if slot not in program.varying:
            return [_Term(jnp.asarray(value, program.types[slot].dtype)[None])]
        return [_Term(jnp.ones((1,) * value.ndim, value.dtype), (value,))]

    for step in program.steps:
        if not program.varies(step):
            values |= zip(step.outputs, step(*(values[k] for k in step.inputs)), strict=True)
            continue
        kind, terms = program.types[step.outputs[0]], None
        varying = [program.types[k] for k in step.inputs if k in program.varying]
        has_rule = step.kind and step.name in _RULES and jnp.issubdtype(kind.dtype, jnp.floating)
        if has_rule and all(each.dtype == kind.dtype for each in varying):
            shapes = [program.shape(k) for k in (*step.inputs, *step.outputs)]
            terms = _RULES[step.name](step, shapes, *map(as_terms, step.inputs))
        if terms is None or len(terms := _merged(terms)) > _MOST_TERMS:
            axes = tuple(0 if k in program.varying else None for k in step.inputs)
            results = jax.vmap(step.__call__, axes)(*map(formed, step.inputs))
            values |= zip(step.outputs, results, strict=True)
        else:
            values[step.outputs[0]] = terms
            if any(f.shape == (count, *kind.shape) for term in terms for f in term.factors):
                formed(step.outputs[0])
    shape = count, *program.shape(program.result)
    return jnp.broadcast_to(formed(program.result), shape)


def _formed(terms: Terms, shape: Shape) -> Array:
    products = (functools.reduce(jnp.multiply, term.factors, term.common) for term in terms)
    return jnp.broadcast_to(functools.reduce(jnp.add, products), shape)


def _merged(terms: Terms) -> Terms:
    """Terms with the very same factors become one."""
    alike: dict[Any, _Term] = {}
    for term in terms:
        key = tuple(sorted(map(id, term.factors)))
        alike[key] = term._replace(common=term.common + alike[key].common) if key in alike else term
    return list(alike.values())


def _placed(terms: Terms, axes: Iterable[int], rank: int) -> Terms:
    """With the value's axes moved to `axes`, among `rank` of them."""
    places = [0, *(1 + axis for axis in axes)]
    if places == list(range(rank + 1)):
        return terms
    others = [axis for axis in range(rank + 1) if axis not in places]
    order = np.argsort(places).tolist()
    return [term.map(lambda a: jnp.expand_dims(a.transpose(order), others)) for term in terms]


def _aligned(shapes: list[Shape], *operands: Terms) -> list[Terms]:
    """A scalar gets the result's rank."""
    rank, pairs = len(shapes[-1]), zip(operands, shapes, strict=False)
    return [_placed(terms, range(len(shape)), rank) for terms, shape in pairs]


def _times(first: Terms, second: Terms) -> Terms:
    def product(a: _Term, b: _Term) -> _Term:
        factors = list(a.factors)
        for new in b.factors:
            sizes = [math.prod(np.broadcast_shapes(new.shape, old.shape)) for old in factors]
            fits = [k for k, size in enumerate(sizes) if size == max(new.size, factors[k].size)]
            factors.append(factors.pop(fits[0]) * new if fits else new)
        return _Term(a.common * b.common, tuple(factors))

    return [product(a, b) for a in first for b in second]


def _summed(terms: Terms, shape: Shape, axes: Sequence[int]) -> Terms:
    summed = {1 + axis for axis in axes}

    def contracted(term: _Term) -> _Term:
        arrays = term.common, *term.factors
        used = [[axis for axis, size in enumerate(a.shape) if size != 1] for a in arrays]
        every = set().union(*used)
        operands = [
            part for a, own in zip(arrays, used, strict=True) for part in (a.squeeze(), own)
        ]
        total = jnp.einsum(*operands, sorted(every - summed))
        kept = [axis for axis in range(len(shape) + 1) if axis not in summed]
        total = jnp.expand_dims(total, [k for k, axis in enumerate(kept) if axis not in every])
        copies = math.prod(shape[axis - 1] for axis in summed - every)
        return _Term(jnp.full((1,) * total.ndim, copies, total.dtype), (total,))

    return list(map(contracted, terms))


def _negated(terms: Terms) -> Terms:
    return [term._replace(common=-term.common) for term in terms]


def _add(step: Step, shapes: list[Shape], first: Terms, second: Terms) -> Terms:
    first, second = _aligned(shapes, first, second)
    return first + (_negated(second) if step.name == "sub" else second)


def _divide(step: Step, shapes: list[Shape], first: Terms, second: Terms) -> Terms | None:
    first, (divisor, *rest) = _aligned(shapes, first, second)
    if rest or divisor.factors:
        return None
    return [term._replace(common=term.common / divisor.common) for term in first]


def _select(step: Step, shapes: list[Shape], *operands: Terms) -> Terms:
    (which,), *cases = _aligned(shapes, *operands)

    def masked(term: _Term, case: int) -> _Term:
        """A factor that is as detailed as the mask may hold NaN just where that hides it."""
        mask = which.common.astype(int) == case
        factors = (
            jnp.where(mask, f, 0) if np.broadcast_shapes(f.shape, mask.shape) == f.shape else f
            for f in term.factors
        )
        return _Term(jnp.where(mask, term.common, 0), tuple(factors))

    return [masked(term, k) for k, case in enumerate(cases) for term in case]


def _dot(step: Step, shapes: list[Shape], first: Terms, second: Terms) -> Terms | None:
    (contracted, batch), result = step.params["dimension_numbers"], shapes[-1]
    joint = (*result, *(shapes[0][axis] for axis in contracted[0]))
    if (
        math.prod(joint) > max(map(math.prod, shapes))
        or first[0].common.dtype != second[0].common.dtype
    ):
        return None
    summed, free, sides = (
        range(len(result), len(joint)),
        iter(range(len(batch[0]), len(result))),
        [],
    )
    for side, terms in enumerate((first, second)):
        places = dict(zip(contracted[side], summed, strict=True))
        places |= {axis: k for k, axis in enumerate(batch[side])}
        axes = [places[k] if k in places else next(free) for k in range(len(shapes[side]))]
        sides.append(_placed(terms, axes, len(joint)))
    return _summed(_times(*sides), joint, summed) if summed else _times(*sides)


def _reshape(step: Step, shapes: list[Shape], terms: Terms) -> Terms | None:
    """Only one that adds or drops axes of length one."""
    old, new = ([axis for axis, size in enumerate(shape) if size != 1] for shape in shapes)
    is_plain = step.name == "squeeze" or step.params["dimensions"] is None
    if not is_plain or [shapes[0][k] for k in old] != [shapes[1][k] for k in new]:
        return None
    dropped = [1 + axis for axis in range(len(shapes[0])) if axis not in old]
    return _placed([term.map(lambda a: a.squeeze(dropped)) for term in terms], new, len(shapes[1]))


_RULES: dict[str, Callable[..., Terms | None]] = {
    **dict.fromkeys(("add", "add_any", "sub"), _add),
    **dict.fromkeys(("reshape", "squeeze"), _reshape),
    "broadcast_in_dim": lambda step, shapes, terms: _placed(
        terms, step.params["broadcast_dimensions"], len(shapes[1])
    ),
    "div": _divide,
    "dot_general": _dot,
    "mul": lambda step, shapes, *operands: _times(*_aligned(shapes, *operands)),
    "neg": lambda step, shapes, terms: _negated(terms),
    "reduce_sum": lambda step, shapes, terms: _summed(terms, shapes[0], step.params["axes"]),
    "select_n": _select,
    "transpose": lambda step, shapes, terms: _placed(
        terms, np.argsort(step.params["permutation"]).tolist(), len(shapes[1])
    ),
}
