"""A traced program as vector code for a CPU, with one member of a batch in each lane.

Nothing here knows of games. docs/architecture.md follows a program through its folders.
"""

from . import derivatives, lowering  # noqa: F401  They register a region's rules.
