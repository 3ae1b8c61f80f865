"""The result of a calibration, and predictions from it."""
