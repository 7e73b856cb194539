import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Hundreds of compiled programs would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
