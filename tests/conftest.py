import gc

import jax
import pytest

gc.set_threshold(100_000, 50, 1000)  # Tracing makes millions of objects that live long.

jax.config.update("jax_traceback_in_locations_limit", 0)  # Lowering is quicker without them.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def usual_promotion():
    """For a test whose own functions mix dtypes or ranks on purpose, as users' do."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Hundreds of compiled programs would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()


@pytest.fixture
def by_xla(monkeypatch):
    """For a test of what XLA is given."""
    monkeypatch.setenv("JAXGNEP_LOWERING", "xla")
    jax.clear_caches()
    yield
    jax.clear_caches()
