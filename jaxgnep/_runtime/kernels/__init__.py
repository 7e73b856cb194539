"""Compiling a program on small arrays into one kernel of a CPU.

XLA makes a kernel of every few operations, and on small arrays its runtime spends far longer
between them than in them. It compiles a loop whole only if that is tiny, and does so by marking a
call. Here the same mark is put on a whole solve.
"""

from .region import in_one_kernel, kernels_if, lanes_of_a_kernel

__all__ = ["in_one_kernel", "kernels_if", "lanes_of_a_kernel"]
