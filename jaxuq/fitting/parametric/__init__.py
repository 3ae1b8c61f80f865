"""Fits of one family, and model averages over several."""
