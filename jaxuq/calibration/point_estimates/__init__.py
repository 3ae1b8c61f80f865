"""Least squares, maximum likelihood and the maximum of the posterior."""
