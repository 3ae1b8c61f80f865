"""Quadrature rules for the exact answers."""

from numpy.polynomial import hermite_e, legendre


def normal_rule(mean, sd, count):
    nodes, weights = hermite_e.hermegauss(count)
    return mean + sd * nodes, weights / weights.sum()


def uniform_rule(low, high, count):
    nodes, weights = legendre.leggauss(count)
    return (low + high + (high - low) * nodes) / 2, weights / 2
