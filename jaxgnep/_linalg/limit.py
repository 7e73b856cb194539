"""The size past which a dense matrix is refused."""

from typing import Any, NamedTuple

import numpy as np

_COPIES = 6  # A Newton step holds about this many matrices of the size.


class TooLarge(ValueError):
    """A dense matrix was refused."""


class DenseLimit(NamedTuple):
    side: int

    def check(self, rows: int, columns: int, dtype: Any) -> None:
        """Called while tracing, so before anything is allocated."""
        if rows * columns > self.side**2:
            gigabytes = _COPIES * rows * columns * np.dtype(dtype).itemsize / 1e9
            raise TooLarge(
                f"This needs dense {rows} x {columns} matrices, about {gigabytes:.3g} GB for each "
                f"game, and the limit is {self.side} x {self.side}. With the default solver, "
                "Game(..., sparse=True) stores only the entries that can differ from zero, and a "
                "TrajectoryGame or an AggregativeGame needs memory that is only linear in its "
                "size. To go on regardless, pass the game "
                f"dense_limit={int(np.ceil(np.sqrt(rows * columns)))}."
            )
