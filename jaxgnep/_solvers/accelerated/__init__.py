"""The default solver. Begin with `method.py`, which has its pass, and `stages.py`."""

from .method import DESCENT, AcceleratedALM

__all__ = ["DESCENT", "AcceleratedALM"]
