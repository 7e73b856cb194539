"""What XLA hands to a target of `jax.ffi`.

The offsets are those of the structures in jaxlib's `include/xla/ffi/api/c_api.h`.
"""

import ctypes
import math
import struct

import numpy as np

EXTENSION, _API, OPERANDS, RESULTS = 8, 16, 72, 112  # In `XLA_FFI_CallFrame`.
_COUNT = -16  # From a list of buffers to its length.
_DTYPE, DATA, _RANK, _SHAPE = 16, 24, 32, 40  # In `XLA_FFI_Buffer`.
KIND, METADATA = 8, 24  # In `XLA_FFI_Metadata_Extension`.
MAJOR, MINOR = 24, 28  # In `XLA_FFI_Metadata`.
ASKS_FOR_METADATA, VERSION = 1, (0, 1)
_CREATE_ERROR, _INTERNAL_ERROR = 48, 13  # In `XLA_FFI_Api`, and of `XLA_FFI_Error_Code`.
_DTYPES = {1: "?", 4: "i4", 5: "i8", 6: "u1", 8: "u4", 9: "u8", 11: "f4", 12: "f8"}


def answers_for_metadata(frame: int) -> bool:
    """Whether this call only asks for the version of the interface, which it is then told."""
    extension = _word(frame + EXTENSION)
    if not extension or _half(extension + KIND).value != ASKS_FOR_METADATA:
        return False
    metadata = _word(extension + METADATA)
    _half(metadata + MAJOR).value, _half(metadata + MINOR).value = VERSION
    return True


def arrays(frame: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Views of the operands, and of the results."""
    operands, results = (
        [_view(_word(_word(buffers) + 8 * k)) for k in range(_word(buffers + _COUNT))]
        for buffers in (frame + OPERANDS, frame + RESULTS)
    )
    return operands, results


def error(frame: int, message: str) -> int:
    """What a target returns to fail."""
    text, layout = ctypes.create_string_buffer(message.encode()), struct.Struct("QPPi")
    create = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)
    arguments = layout.pack(layout.size, 0, ctypes.addressof(text), _INTERNAL_ERROR)
    return create(_word(_word(frame + _API) + _CREATE_ERROR))(arguments)


def _view(buffer: int) -> np.ndarray:
    shape = [_word(_word(buffer + _SHAPE) + 8 * k) for k in range(_word(buffer + _RANK))]
    dtype = np.dtype(_DTYPES[_half(buffer + _DTYPE).value])
    if not math.prod(shape):
        return np.empty(shape, dtype)
    memory = ctypes.c_char * (math.prod(shape) * dtype.itemsize)
    return np.ndarray(shape, dtype, memoryview(memory.from_address(_word(buffer + DATA))))


def _word(address: int) -> int:
    return ctypes.c_uint64.from_address(address).value


def _half(address: int) -> ctypes.c_int32:
    return ctypes.c_int32.from_address(address)
