"""What a second process finds in JAX's persistent cache."""

import pytest
from helpers import ROOT, needs_native_code, run_python

pytestmark = pytest.mark.slow

CACHED = """
import jax, numpy as np, jaxgnep as gn
from helpers import DUOPOLY, MARKET, assert_close
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
assert_close(gn.solve(DUOPOLY, [0, 0], MARKET).x, [4.5, 3.5], 1e-3)
kinds = "cache_hits", "cache_misses", "native/compile"
print(*(sum(event.endswith(kind) for event in events) for kind in kinds))
"""


@needs_native_code
def test_a_second_process_compiles_nothing_unless_the_cache_is_damaged(tmp_path):
    def counts():
        cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        return list(map(int, run_python(CACHED, **cache).communicate()[0].split()))

    assert counts() == [0, 1, 1]
    assert counts() == [1, 0, 0]
    (stored,) = tmp_path.glob("jaxgnep_*")
    stored.write_bytes(stored.read_bytes()[:-100] + bytes(100))
    assert counts() == [1, 0, 1]


SPARSE = """
import jax, lattices, jaxgnep as gn
from jaxgnep._native.llvm.machine_code import COMPILE_EVENT
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
game, x0, params = lattices.market(4)
gap = lattices.market_gap(params, gn.solve(game, x0, params).x)
asked = events.count("/jax/compilation_cache/compile_requests_use_cache")
found = events.count("/jax/compilation_cache/cache_hits")
print(gap < 1e-4, asked - found + events.count(COMPILE_EVENT))
jax.jit(lambda cost: gn.solve(game, x0, params | {"cost": cost}))(params["cost"])  # Nobody waits.
"""


@needs_native_code
def test_a_second_process_compiles_nothing_for_a_sparse_game(tmp_path):
    environment = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": str(ROOT / "benchmarks"),
    }
    outputs = []
    for _ in range(2):
        with run_python(SPARSE, **environment) as process:
            outputs.append(process.communicate()[0].split())
        assert process.returncode == 0
    assert outputs[0][0] == "True" and int(outputs[0][1]) > 0 and outputs[1] == ["True", "0"]
