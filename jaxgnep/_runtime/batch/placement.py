"""Which devices solve a batch, and where its results go."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from ..._solution import is_concrete
from ..._transforms.hardware import default_device
from ..._transforms.meshes import mesh_in_use
from ..._transforms.tracing import is_traced, is_transformed
from .members import Leaves

T = TypeVar("T")

_DEVICES = "jaxgnep_devices"


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (_DEVICES,), axis_types=(AxisType.Auto,))


def traced_mesh(
    inputs: tuple[Leaves, Leaves], devices: Sequence[Any] | None
) -> Mesh | AbstractMesh:
    """Under a transformation, only a mesh says where the inputs are. Without one, they stay."""
    mesh = mesh_in_use(inputs)
    if devices is None or (not mesh.empty and len(devices) == mesh.size):
        return mesh
    return mesh_of(devices)


def put(tree: T, mesh: Mesh, by_rows: bool = False) -> T:
    """The arrays of `tree` on the devices of `mesh`, wherever the user had put them."""

    def move(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        if mesh.size == 1 and not is_transformed():
            return jax.device_put(leaf, mesh.devices.flat[0])
        sharding = _evenly(mesh, len(leaf)) if by_rows else NamedSharding(mesh, PartitionSpec())
        if mesh.is_multi_process and is_concrete(leaf):  # Every process holds the same.
            return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)
        return jax.device_put(leaf, sharding)

    return jax.tree.map(move, tree)


def _evenly(mesh: Mesh, rows: int) -> NamedSharding:
    """Split among the devices if the rows allow, else whole on each."""
    return NamedSharding(mesh, PartitionSpec(None if rows % mesh.size else mesh.axis_names))


def place(
    batched: Leaves, common: Leaves, size: int, devices: Sequence[Any] | None
) -> tuple[Mesh, Any]:
    """The mesh that solves, and the sharding of the results. `None` leaves those uncommitted."""
    if devices is not None:
        mesh = mesh_of(devices)
        if mesh.is_multi_process or mesh.size == 1:
            return mesh, None if mesh.is_multi_process else devices[0]
        return mesh, _evenly(mesh, size)
    of_rows, home = sharding_of(batched), sharding_of((batched, common))
    if not jax.sharding.get_abstract_mesh().empty and not isinstance(home, NamedSharding):
        home = jax.device_put(0, PartitionSpec()).sharding  # On the mesh of `jax.set_mesh`.
    if isinstance(home, NamedSharding):
        rows = home.spec[:1] if home is of_rows else ()
        return home.mesh, NamedSharding(home.mesh, PartitionSpec(*rows))  # type: ignore[return-value]
    device = default_device() if home is None else next(iter(home.device_set))
    return mesh_of(jax.devices(device.platform)), home and device


def sharding_of(tree: Any) -> Any:
    """That of the array which the user has put on the most devices, if there is one."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a))
    shardings = [array.sharding for array in arrays if array.committed]
    return max(shardings, key=lambda sharding: sharding.num_devices, default=None)
