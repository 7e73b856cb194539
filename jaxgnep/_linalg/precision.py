"""Every constant that depends on the floating-point type."""

from typing import Any, NamedTuple

import numpy as np


class Precision(NamedTuple):
    eps: float
    tiny: float  # Terms below this are about to underflow.
    tol: float  # The default tolerance.
    verify_tol: float  # That of `verify`, which must pass what the solvers return.
    floor: float  # A value below this part of its typical size is judged as if it had that size.
    residue: float  # A slack below this part of its typical size is other constraints' rounding.
    rounding: float  # A relative error up to this may be rounding alone.
    closest: float  # No iterate comes nearer than this to a bound at zero.
    shortest: float  # A shorter length of a variable on a bound comes of a root's infinite slope.
    longest: float  # A longer length comes of a vanishing slope, or of a bound that means "none".
    far: float  # An iterate of so many typical lengths has diverged.
    large: float  # Terms above this size round to more than a fiftieth of `tol`.
    rho_max: float  # Above this penalty, the objective is lost in the penalty's rounding.
    ridge: float  # The least regularisation of a variable. It shortens steps along a continuum.
    damping: float  # The least regularisation of a multiplier, for redundant constraints.
    # The power of the ratio in `least_regularisation`. A half evens out the two halves of a step,
    # which float32 needs to follow a faint curvature. In float64 it slows degenerate games.
    balance: float
    stiffness: float  # The penalty that holds a constraint in a test of curvature.
    flat: float  # Relative curvature above minus this is no evidence of a saddle.

    @staticmethod
    def of(dtype: Any) -> "Precision":
        return _DOUBLE if np.dtype(dtype).itemsize > 4 else _SINGLE


_DOUBLE = Precision(
    eps=2.0**-52,
    tiny=1e-290,
    tol=1e-8,
    verify_tol=1e-6,
    floor=1e-6,
    residue=2e-13,
    rounding=2e-13,
    closest=1e-100,
    shortest=1e-15,
    longest=1e18,
    far=1e20,
    large=1e6,
    rho_max=1e12,
    ridge=1e-11,
    damping=1e-8,
    balance=0.25,
    stiffness=1e8,
    flat=1e-6,
)
_SINGLE = Precision(
    eps=2.0**-23,
    tiny=1e-34,
    tol=1e-4,
    verify_tol=1e-3,
    floor=1e-2,
    residue=1e-7,
    rounding=5e-7,
    closest=1e-18,
    shortest=1e-7,
    longest=1e12,
    far=1e10,
    large=16.0,
    rho_max=1e4,
    ridge=1e-6,
    damping=1e-4,
    balance=0.5,
    stiffness=1e3,
    flat=1e-3,
)
