"""The KKT conditions at one point: their values, their sizes, and how far they are from holding.

Nothing here compares a quantity with one in the user's units. Each is divided by a size that the
game itself supplies, so every ratio is the same whatever the units.
"""
