"""Every constant that depends on the floating-point type."""

from typing import Any, NamedTuple

import numpy as np


class Precision(NamedTuple):
    eps: float
    tol: float  # The default tolerance.
    verify_tol: float  # That of `verify`, which must pass what the solvers return.
    large: float  # Terms above this size round to more than a fiftieth of `tol`.
    far: float  # An iterate beyond this has diverged.
    rho_max: float  # Above this penalty, the objective is lost in the penalty's rounding.
    damping: float  # The least regularisation that keeps a Newton system solvable.
    stiffness: float  # The penalty that holds a constraint in a test of curvature.
    flat: float  # Relative curvature above minus this is no evidence of a saddle.

    @staticmethod
    def of(dtype: Any) -> "Precision":
        return _DOUBLE if np.dtype(dtype).itemsize > 4 else _SINGLE


_DOUBLE = Precision(
    eps=2.0**-52,
    tol=1e-8,
    verify_tol=1e-6,
    large=1e6,
    far=1e20,
    rho_max=1e12,
    damping=1e-10,
    stiffness=1e8,
    flat=1e-5,
)
_SINGLE = Precision(
    eps=2.0**-23,
    tol=1e-4,
    verify_tol=1e-3,
    large=16.0,
    far=1e12,
    rho_max=1e4,
    damping=1e-5,
    stiffness=1e3,
    flat=1e-2,
)
