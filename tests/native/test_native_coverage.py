"""Whatever has native code is in a differential test."""

import gc

import jax
import numpy as np
from array_cases import FAMILIES, arrays, indices
from differential import assert_same, needs_native_code, region, run
from entrywise_cases import entrywise
from jax import lax
from jax.extend.core import Primitive
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from test_native_factorizations import factorizations

from jaxgnep._native.rules.translation import RULES
from jaxgnep._program.flat import Program
from jaxgnep._program.table import TABLE, Kind

pytestmark = needs_native_code


def mesh(devices):
    return Mesh(jax.devices("cpu")[:devices], ("rows",), axis_types=(AxisType.Auto,))


def placed(x):
    sharding = NamedSharding(mesh(1), PartitionSpec())
    return lax.with_sharding_constraint(x + 1, sharding), jax.sharding.reshard(x - 1, sharding)


def varying(x):
    ones = jax.numpy.ones(x.shape)
    return x + (
        lax.pcast(ones, "rows", to="varying") if hasattr(lax, "pcast") else lax.pvary(ones, "rows")
    )


def on_each_device(function):
    rows = PartitionSpec("rows")
    return jax.shard_map(function, mesh=mesh(2), in_specs=rows, out_specs=rows)


def test_a_placement_is_a_copy():
    x = np.arange(4.0)
    assert_same(run(region(placed), x), (x + 1, x - 1))


def test_a_value_that_varies_over_a_mesh_is_a_copy():
    x = np.arange(4.0)
    assert_same(run(on_each_device(region(varying)), x), x + 1)


def test_every_primitive_with_native_code_is_tested():
    x, i = arrays("float64")[0], indices("int32")[0]
    calls = [(family, a, i) for family in FAMILIES for a in (x, arrays("int32")[0])]
    calls += [(entrywise, x, x), (entrywise, i, i), (factorizations, np.eye(2)), (placed, x)]
    jaxprs = [jax.make_jaxpr(function)(*args) for function, *args in calls]
    jaxprs.append(jax.make_jaxpr(on_each_device(varying))(x).eqns[-1].params["jaxpr"])
    tested = {step.name for jaxpr in jaxprs for _, step in Program.of(jaxpr).walk()}

    kinds = Kind.COPY, Kind.MOVE, Kind.CUSTOM
    listed = RULES.keys() | {name for name, rule in TABLE.items() if rule.kind in kinds}
    in_this_jax = {each.name for each in gc.get_objects() if type(each) is Primitive}
    assert len(listed - in_this_jax) < 10
    assert listed & in_this_jax <= tested
