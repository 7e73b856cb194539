"""XLA's compiler for an H100, on a machine that has none. Import this before JAX."""

import importlib.util
import os
from collections.abc import Callable
from typing import Any

_TOOLS = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations[0]
os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "TF_CPP_MIN_LOG_LEVEL": "2",
    "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={_TOOLS}",
}

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402
from jax.interpreters import mlir  # noqa: E402

from jaxgnep._transforms.hardware import Hardware, building_for  # noqa: E402

NAME, _MEMORY = "NVIDIA H100 80GB HBM3", 85_049_802_752
_CARD = {
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "cuda_compute_capability": "{ major: 9 minor: 0 }",
    "device_memory_size": _MEMORY,
    "fpus_per_core": 128,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "threads_per_warp": 32,
}
_TARGET = f"""
    gpu_device_info {{ {" ".join(f"{name}: {value}" for name, value in _CARD.items())} }}
    platform_name: "CUDA" device_description_str: "{NAME}"
    dnn_version_info {{ major: 9 minor: 22 }} runtime_version {{ major: 12 minor: 9 }}
"""
# A callback needs a device to hand its function to, but only once it runs.
mlir.ModuleContext.get_backend = lambda *_, **__: jax.devices()[0].client
jax.devices()  # It loads the plug-in.
_TOPOLOGY = topologies.get_topology_desc("h100", "cuda", target_config=_TARGET, topology="1x1x1")


def lowered(function: Callable[..., Any], *arguments: Any) -> jax.stages.Lowered:
    place = jax.sharding.SingleDeviceSharding(_TOPOLOGY.devices[0])
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype, sharding=place), arguments
    )
    with building_for(Hardware(is_accelerator=True, memory=_MEMORY)):
        return jax.jit(function).lower(*shapes)


def compiled(program: jax.stages.Lowered) -> jax.stages.Compiled:
    """Tuning would have to run kernels."""
    program._lowering.compile_args["host_callbacks"] = ()
    return program.compile({"xla_gpu_autotune_level": "0"})
