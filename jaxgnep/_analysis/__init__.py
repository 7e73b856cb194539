"""Questions about a point or a game: proof of equilibrium, and diagnosis."""
