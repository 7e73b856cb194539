"""Compiling a loop over small arrays into one kernel of a CPU.

XLA makes a kernel of every few operations, and on small arrays its runtime spends ten times as long
between them as in them. It compiles a loop whole only if that is tiny, and does so by marking a
call. Here the same mark is put on every loop that can bear it.
"""

from .operations import SMALL
from .region import in_kernels

__all__ = ["SMALL", "in_kernels"]
