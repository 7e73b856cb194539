"""What `jax.export` needs in order to store a function that takes or returns our results.

Stored programs hold these names and the order of each class's fields, so those must not change.
"""

import contextlib
import json
import sys
from collections.abc import Iterable, Sequence
from dataclasses import fields
from functools import reduce
from itertools import product
from typing import Any

import equinox as eqx
import jax
import jax.export

from .._solution import Status


def register(*classes: Any) -> None:
    """Equinox modules whose static fields are flags, and named tuples."""
    for cls in classes:
        name = f"jaxgnep.{cls.__name__}"
        if issubclass(cls, tuple):
            jax.export.register_namedtuple_serialization(cls, serialized_name=name)
        else:
            _register_module(cls, name)


def _register_module(cls: Any, name: str) -> None:
    static = [field.name for field in fields(cls) if field.metadata.get("static")]
    dynamic = [field.name for field in fields(cls) if field.name not in static]

    def write(aux: Any) -> bytes:
        flags = product((False, True), repeat=len(static))
        return _described(aux, (dict(zip(static, f, strict=True)) for f in flags), build, dynamic)

    def build(aux_data: Any, children: Sequence[Any]) -> Any:
        return cls(**dict(zip(dynamic, children, strict=True)), **aux_data)

    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=write,
        deserialize_auxdata=json.loads,
        from_children=build,
    )


def _described(aux: Any, descriptions: Iterable[Any], build: Any, fields: Sequence[str]) -> bytes:
    """The one that builds a node with this `aux`, whose form is Equinox's own affair."""
    for description in descriptions:
        structure: Any = jax.tree.structure(build(description, [None] * len(fields)))
        if structure.node_data()[1] == aux:
            return json.dumps(description).encode()
    raise ValueError(f"A node with the static data {aux} cannot be stored.")


def _subclasses(cls: type) -> list[type]:
    children: list[type] = cls.__subclasses__()
    return [each for child in children for each in (child, *_subclasses(child))]


def register_statuses() -> None:
    """All of Equinox's enumerations share one class, so this serves others too."""
    item = type(Status.solved)

    def write(aux: Any) -> bytes:
        named = (each for each in _subclasses(eqx.Enumeration) if "<" not in each.__qualname__)
        return _described(aux, ([e.__module__, e.__qualname__] for e in named), build, ["value"])

    def build(aux_data: Any, children: Sequence[Any]) -> Any:
        module, name = aux_data
        return item(*children, reduce(getattr, name.split("."), sys.modules[module]))

    with contextlib.suppress(ValueError):  # Another library has registered it.
        jax.export.register_pytree_node_serialization(
            item,
            serialized_name="jaxgnep.EnumerationItem",
            serialize_auxdata=write,
            deserialize_auxdata=json.loads,
            from_children=build,
        )
