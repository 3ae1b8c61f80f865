"""The files that a study names: observations, runs, tests and Python code."""
