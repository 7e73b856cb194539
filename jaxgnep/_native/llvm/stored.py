"""Machine code in the folder of JAX's persistent cache, under that cache's limit on its size."""

import hashlib
import struct
import warnings
from typing import Any

import jax

from ..._transforms.optional import find

_Cache = find("jax._src.lru_cache.LRUCache")
_CHECKSUM = hashlib.sha256().digest_size


def read(name: str) -> list[bytes] | None:
    """`None` if it is not there, or damaged."""
    data = _using_the_cache("get", name)
    if data is None or data[:_CHECKSUM] != hashlib.sha256(data[_CHECKSUM:]).digest():
        return None
    objects, start = [], _CHECKSUM
    while start < len(data):
        (size,) = struct.unpack_from("<Q", data, start)
        objects.append(data[start + 8 : (start := start + 8 + size)])
    return objects


def write(name: str, objects: list[bytes]) -> None:
    data = b"".join(struct.pack("<Q", len(each)) + each for each in objects)
    _using_the_cache("put", name, hashlib.sha256(data).digest() + data)


def _using_the_cache(method: str, *arguments: Any) -> Any:
    """As in JAX, a cache that fails gives a warning, and the work is done without it."""
    config: Any = jax.config
    if not (_Cache and config.jax_enable_compilation_cache and config.jax_compilation_cache_dir):
        return None
    try:
        cache = _Cache(
            config.jax_compilation_cache_dir, max_size=config.jax_compilation_cache_max_size
        )
        return getattr(cache, method)(*arguments)
    except (OSError, RuntimeError) as error:
        warnings.warn(f"The persistent cache cannot hold native code: {error}", stacklevel=2)
        return None
