"""Families of games with independent judges. `score.py` runs them; see docs/scoreboard.md."""

from . import cutest, faults, fields, motion, paper, planted, public
from .scoring import Family

FAMILIES: dict[str, Family] = {
    f"{module.__name__.rpartition('.')[2]}/{name}": family
    for module in (paper, fields, public, motion, faults, planted, cutest)
    for name, family in module.FAMILIES.items()
}
