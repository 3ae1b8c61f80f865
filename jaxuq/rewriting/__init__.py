"""Swapping the operations of a model for ones that vectorize on the CPU.

XLA calls the C library for each power or sine, and the whole loop around that call then runs one
point at a time.
"""

from ._rewrite import vectorized

__all__ = ["vectorized"]
