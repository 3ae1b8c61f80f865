"""Sampling the posterior, checking the draws, and comparing forms of the discrepancy."""
