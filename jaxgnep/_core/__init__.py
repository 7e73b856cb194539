"""The flat problem, its KKT conditions and their sizes, and the derivative of a KKT point.

Nothing here compares a quantity with one in the user's units. Each is divided by a size that the
game itself supplies, so every ratio is the same whatever the units.
"""
