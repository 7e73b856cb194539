"""The default solver. `method.py` has its pass, and `phases.py` the order of its phases."""

from .method import DESCENT, AcceleratedALM

__all__ = ["DESCENT", "AcceleratedALM"]
