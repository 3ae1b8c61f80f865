"""Fits of one family, and averages over several."""
