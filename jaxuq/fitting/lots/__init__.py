"""Hierarchical fits of data that come in lots."""
