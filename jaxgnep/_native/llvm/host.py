"""The processor, the compiler and the libraries that the code is made for."""

import ctypes
import functools
import platform
import sys
from typing import NamedTuple

import jaxlib
from scipy.linalg import cython_blas, cython_lapack

try:
    import llvmlite
    import llvmlite.binding as llvm
except (ImportError, OSError) as error:
    llvm, _IMPORT_ERROR = None, str(error)

# The layout of XLA's call frame has been tested for these releases of jaxlib, and LLVM's assembly
# language for these of llvmlite. Its 0.43 has an LLVM that miscompiles some comparisons.
_JAXLIB, _OLDEST_LLVMLITE = ((0, 7), (0, 12)), (0, 44)


class Host(NamedTuple):
    cpu: str
    features: str
    llvm: tuple[int, ...]
    vector_bytes: int

    @property
    def has_typed_pointers(self) -> bool:
        return self.llvm < (17,)


@functools.cache
def obstacle() -> str | None:
    """Why there can be no native code in this process."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return f"native code is not tested on {sys.platform} with {platform.machine()}"
    if not _JAXLIB[0] <= _release(jaxlib.__version__) <= _JAXLIB[1]:
        return f"native code is not tested with jaxlib {jaxlib.__version__}"
    if llvm is None:
        return f"llvmlite cannot be imported: {_IMPORT_ERROR}"
    if _release(llvmlite.__version__) < _OLDEST_LLVMLITE:
        return f"llvmlite {llvmlite.__version__} is too old"
    try:
        llvm.check_jit_execution()
    except OSError:
        return "this process may not run code that it has made"
    return None


@functools.cache
def host() -> Host:
    """There must be no `obstacle`."""
    features = llvm.get_host_cpu_features()
    widest = 64 if features.get("avx512dq") else 32 if features.get("avx2") else 16
    return Host(llvm.get_host_cpu_name(), features.flatten(), llvm.llvm_version_info, widest)


@functools.cache
def address_of(symbol: str) -> int | None:
    """Of a function of SciPy's BLAS or LAPACK, the C library, or glibc's vector mathematics."""
    for module in cython_blas, cython_lapack:
        if (capsule := module.__pyx_capi__.get(symbol)) is not None:
            return _pointer_in(capsule)
    for library in filter(None, map(_library, ("libmvec.so.1", "libm.so.6", None))):
        if (function := getattr(library, symbol, None)) is not None:
            return ctypes.cast(function, ctypes.c_void_p).value
    return None


def _pointer_in(capsule: object) -> int:
    api, given = ctypes.pythonapi, ctypes.py_object
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, given)(("PyCapsule_GetName", api))(capsule)
    kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, given, ctypes.c_char_p)
    return kind(("PyCapsule_GetPointer", api))(capsule, name)


@functools.cache
def _library(name: str | None) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(name)
    except OSError:
        return None


def _release(text: str) -> tuple[int, ...]:
    return tuple(map(int, text.split(".")[:2]))
