"""The primitives that are understood, each with the parameters under which it is.

Sparsity, affinity and code generation all read this one table. Whatever it does not list counts as
dense, as not affine, and as a reason to leave the program to XLA.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from jax.lax import GatherScatterMode

Equation = Any  # Of a jaxpr.
Jaxpr = Any  # Closed or not.
Accepts = Callable[[Any], bool]
# The programs that an equation runs, each with the positions of the operands that it is given.
Bodies = Callable[[Equation], list[tuple[Jaxpr, Sequence[int]]]]

REGION, HOST_CALL = "jaxgnep_region", "jaxgnep_host_call"


class Kind(Enum):
    """How the entries of the results come from those of the operands."""

    COPY = auto()  # Each result is its operand. At most its place or its name changes.
    ENTRYWISE = auto()
    MOVE = auto()  # Each entry is one of the operands', as `moves.py` says.
    CONSTANT = auto()
    REDUCTION = auto()  # Along `axes`.
    CUMULATIVE = auto()  # Along `axis`.
    PRODUCT = auto()
    CONVOLUTION = auto()
    GATHER = auto()  # It reads the windows of `windows.py`,
    SCATTER = auto()  # and this writes them.
    SORT = auto()
    FACTORIZATION = auto()
    CALL = auto()  # It is its body, which takes its place in the flat form.
    CUSTOM = auto()  # Its values are its body's, but its derivatives or batches may not be.
    CONTROL = auto()


class Linearity(Enum):
    """In which floating-point operands both a primitive and its derivative rule are linear."""

    NONE = auto()
    JOINT = auto()  # In all of them at once.
    EACH = auto()  # In any one, with the others held.
    FIRST = auto()
    SECOND = auto()


class Rule(NamedTuple):
    kind: Kind
    linearity: Linearity
    parameters: Mapping[str, Accepts]
    bodies: Bodies | None


TABLE: dict[str, Rule] = {}


def look_up(equation: Equation) -> Rule | str:
    """Its rule, or else what is not understood."""
    name = equation.primitive.name
    if (rule := TABLE.get(name)) is None:
        return f"`{name}`"
    for parameter, value in equation.params.items():
        if not (parameter in rule.parameters and rule.parameters[parameter](value)):
            return f"`{name}` with this `{parameter}`"
    if equation.effects and rule.bodies is None:  # Those of a body show in its own equations.
        return f"`{name}` with a side effect"
    return rule


def _add(
    names: str,
    kind: Kind,
    linearity: Linearity = Linearity.NONE,
    any_value: str = "",
    bodies: Bodies | None = None,
    **restricted: Accepts,
) -> None:
    """The parameters in `any_value` are either followed, or have no bearing on the values."""
    placing = "sharding out_sharding"
    parameters = dict.fromkeys(f"{any_value} {placing}".split(), _anything) | restricted
    TABLE.update(dict.fromkeys(names.split(), Rule(kind, linearity, parameters, bodies)))


def _anything(value: Any) -> bool:
    return True


def _absent(value: Any) -> bool:
    return value is None or value == ()


def _plain_precision(precision: Any) -> bool:
    """An algorithm, unlike a level of precision, may round its operands."""
    levels = precision if isinstance(precision, tuple) else (precision,)
    return all(level is None or type(level).__name__ == "Precision" for level in levels)


def _known_mode(mode: Any) -> bool:
    modes = GatherScatterMode
    return mode in (modes.CLIP, modes.FILL_OR_DROP, modes.PROMISE_IN_BOUNDS)


def _body(parameter: str) -> Bodies:
    return lambda equation: [(equation.params[parameter], range(len(equation.invars)))]


def _branches(equation: Equation) -> list[tuple[Jaxpr, Sequence[int]]]:
    return [(branch, range(1, len(equation.invars))) for branch in equation.params["branches"]]


def _test_and_body(equation: Equation) -> list[tuple[Jaxpr, Sequence[int]]]:
    params, every = equation.params, range(len(equation.invars))
    first, carry = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    test = params["cond_jaxpr"], [*every[:first], *every[carry:]]
    return [test, (params["body_jaxpr"], every[first:])]


def _solver(equation: Equation) -> list[tuple[Jaxpr, Sequence[int]]]:
    lengths, every = equation.params["const_lengths"], range(len(equation.invars))
    own = every[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return [(equation.params["jaxprs"].solve, [*own, *every[sum(lengths) :]])]


def _region(equation: Equation) -> list[tuple[Jaxpr, Sequence[int]]]:
    return [(equation.params["region"].program, range(len(equation.invars)))]


def scan_counts(params: Mapping[str, Any]) -> tuple[int, int]:
    """How many operands of a `scan` are constants, and how many after those are its carry."""
    if "ft_in" not in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(carry)


_JOINT, _EACH = Linearity.JOINT, Linearity.EACH

_add("copy optimization_barrier", Kind.COPY, _JOINT)
_add("name", Kind.COPY, _JOINT, "name")
_add("stop_gradient", Kind.COPY)
_add("device_put", Kind.COPY, _JOINT, "devices srcs copy_semantics")
_add("mesh_cast reshard", Kind.COPY, _JOINT, "dst_sharding concrete_mesh", reduction_order=_absent)
_add("pcast pvary", Kind.COPY, _JOINT, "axes axis_index_groups")
_add("sharding_constraint", Kind.COPY, _JOINT, "layout context_mesh unconstrained_dims")

_add("add add_any neg select_n sub", Kind.ENTRYWISE, _JOINT)
_add("complex conj imag real", Kind.ENTRYWISE, _JOINT, "input_dtype")
_add("convert_element_type", Kind.ENTRYWISE, _JOINT, "new_dtype weak_type")
_add("reduce_precision", Kind.ENTRYWISE, _JOINT, "exponent_bits mantissa_bits")
_add("mul", Kind.ENTRYWISE, _EACH, out_dtype=_absent)
_add("div", Kind.ENTRYWISE, Linearity.FIRST)
_add("abs ceil clamp floor max min one_minus_square rem sign square", Kind.ENTRYWISE)
_add("eq ge gt is_finite le lt ne and not or xor", Kind.ENTRYWISE)
_add("shift_left shift_right_arithmetic shift_right_logical", Kind.ENTRYWISE)
_add("cbrt exp exp2 expm1 log log1p logistic pow rsqrt sqrt", Kind.ENTRYWISE, accuracy=_absent)
_add("acos asin atan atan2 cos sin tan erf erfc", Kind.ENTRYWISE, accuracy=_absent)
_add("acosh asinh atanh cosh sinh tanh", Kind.ENTRYWISE, accuracy=_absent)
_add("integer_pow", Kind.ENTRYWISE, any_value="y")
_add("round", Kind.ENTRYWISE, any_value="rounding_method")

_add("broadcast_in_dim", Kind.MOVE, _JOINT, "shape broadcast_dimensions")
_add("concatenate", Kind.MOVE, _JOINT, "dimension")
_add("pad", Kind.MOVE, _JOINT, "padding_config")
_add("reshape", Kind.MOVE, _JOINT, "new_sizes dimensions")
_add("rev squeeze", Kind.MOVE, _JOINT, "dimensions")
_add("slice", Kind.MOVE, _JOINT, "start_indices limit_indices strides")
_add("split", Kind.MOVE, _JOINT, "sizes axis")
_add("stack unstack", Kind.MOVE, _JOINT, "axis")
_add("tile", Kind.MOVE, _JOINT, "reps")
_add("transpose", Kind.MOVE, _JOINT, "permutation")

_add("iota", Kind.CONSTANT, any_value="dtype shape dimension")
_add("empty", Kind.CONSTANT, any_value="dtype shape")
_add("empty2", Kind.CONSTANT, any_value="dtype memory_space")
_add("platform_index", Kind.CONSTANT, any_value="platforms")

_add("reduce_sum", Kind.REDUCTION, _JOINT, "axes")
_add("reduce_and reduce_max reduce_min reduce_or reduce_prod", Kind.REDUCTION, any_value="axes")
_add("argmax argmin", Kind.REDUCTION, any_value="axes index_dtype")
_add("cumsum", Kind.CUMULATIVE, _JOINT, "axis reverse")
_add("cummax cummin cumprod", Kind.CUMULATIVE, any_value="axis reverse")
_add("sort", Kind.SORT, any_value="dimension is_stable num_keys")

_PRODUCT = "dimension_numbers preferred_element_type"
_WINDOWS = "window_strides padding lhs_dilation rhs_dilation feature_group_count batch_group_count"
_add("dot_general", Kind.PRODUCT, _EACH, _PRODUCT, precision=_plain_precision)
_add(
    "conv_general_dilated",
    Kind.CONVOLUTION,
    _EACH,
    f"{_PRODUCT} {_WINDOWS}",
    precision=_plain_precision,
)

_INDEXING = "dimension_numbers indices_are_sorted unique_indices"
_add("dynamic_slice", Kind.GATHER, _JOINT, "slice_sizes")
_add("gather", Kind.GATHER, _JOINT, f"{_INDEXING} slice_sizes fill_value", mode=_known_mode)
_add("dynamic_update_slice", Kind.SCATTER, _JOINT)
# With a function of its own, as from `.at[].apply`, a `scatter` does not overwrite.
_SCATTERING: dict[str, Any] = {"mode": _known_mode, "update_consts": _absent}
_add("scatter", Kind.SCATTER, _JOINT, _INDEXING, update_jaxpr=_absent, **_SCATTERING)
_add("scatter-add scatter-sub", Kind.SCATTER, _JOINT, f"{_INDEXING} update_jaxpr", **_SCATTERING)
_add("scatter-mul", Kind.SCATTER, Linearity.FIRST, f"{_INDEXING} update_jaxpr", **_SCATTERING)
_add("scatter-max scatter-min", Kind.SCATTER, any_value=f"{_INDEXING} update_jaxpr", **_SCATTERING)

_SPECTRAL: dict[str, Any] = {"subset_by_index": _absent, "algorithm": _absent}
_add("cholesky lu", Kind.FACTORIZATION)
_add("eigh", Kind.FACTORIZATION, any_value="lower sort_eigenvalues", **_SPECTRAL)
_add("svd", Kind.FACTORIZATION, any_value="full_matrices compute_uv", **_SPECTRAL)
_add(
    "triangular_solve",
    Kind.FACTORIZATION,
    Linearity.SECOND,
    "left_side lower transpose_a conjugate_a unit_diagonal",
)

_add(
    "jit",
    Kind.CALL,
    any_value="jaxpr name inline keep_unused donated_invars ctx_mesh compiler_options_kvs "
    "in_shardings out_shardings in_layouts out_layouts",
    bodies=_body("jaxpr"),
)
_add("closed_call", Kind.CALL, any_value="call_jaxpr", bodies=_body("call_jaxpr"))
_add(
    "checkpoint remat2",
    Kind.CALL,
    any_value="jaxpr prevent_cse differentiated policy",
    bodies=_body("jaxpr"),
)

_add(
    "custom_jvp_call custom_vjp_call",
    Kind.CUSTOM,
    any_value="call_jaxpr num_consts symbolic_zeros jvp_jaxpr_fun fwd_jaxpr_thunk bwd out_trees",
    bodies=_body("call_jaxpr"),
)
_add("custom_vmap_call", Kind.CUSTOM, any_value="call rule in_tree out_tree", bodies=_body("call"))
_add("custom_linear_solve", Kind.CUSTOM, any_value="const_lengths jaxprs", bodies=_solver)
# One that is batched keeps its own lanes.
_add(REGION, Kind.CUSTOM, any_value="region", bodies=_region, batches=_absent)
_add("jaxgnep_with_tangent", Kind.COPY, any_value="count rule")  # Of its first `count` operands.

_add("cond", Kind.CONTROL, any_value="branches branches_platforms", bodies=_branches)
_add(
    "while",
    Kind.CONTROL,
    any_value="cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    bodies=_test_and_body,
)
_add(
    "scan",
    Kind.CONTROL,
    any_value="jaxpr length reverse num_consts num_carry ft_in ft_out "
    "unroll linear _split_transpose",
    bodies=_body("jaxpr"),
)
