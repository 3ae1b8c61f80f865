"""Fits of a mixture of families."""
