"""A leader who chooses a game's parameters, knowing how its players will follow."""
