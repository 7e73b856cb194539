"""Whether a function's Jacobian is diagonal for all values of its arguments."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from ..._transforms.tracing import untransformed
from .derivative import tangent_program
from .pattern import NoPattern, Pattern

_MOST_ENTRIES = 10**6  # A pattern that takes more on the way is not worth following.


def is_entrywise(function: Callable[..., Array], *arguments: Array) -> bool:
    """Whether each entry of the result reads only the same entry of the first argument."""
    try:
        program, _ = tangent_program(function, *arguments)
        if program.shape(program.result) != arguments[0].shape:
            return False
        pattern = untransformed(Pattern, program, _MOST_ENTRIES)
    except NoPattern:
        return False
    return not pattern.cuts and all(np.array_equal(*r.pattern.nonzero()) for r in pattern.readings)
