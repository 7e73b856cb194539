"""How users state a game, and its lowering to a flat problem. Nothing here knows a solver."""

from . import stages as stages  # It registers the lowering of trajectory games.
