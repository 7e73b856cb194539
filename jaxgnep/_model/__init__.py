"""How users state a game, and its lowering to a flat problem. Nothing here knows a solver."""
