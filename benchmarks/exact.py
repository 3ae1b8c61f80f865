"""The answers to the benchmark problems, by quadrature or in closed form, with no jaxuq."""

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy import optimize, special

from .peers import UNIFORM_RANGES, borehole
from .sizes import G_WEIGHTS


def normal_rule(mean, sd, count):
    nodes, weights = hermite_e.hermegauss(count)
    return mean + sd * nodes, weights / weights.sum()


def uniform_rule(low, high, count):
    nodes, weights = legendre.leggauss(count)
    return (low + high + (high - low) * nodes) / 2, weights / 2


def borehole_moments():
    """The mean and the sd. The heads enter linearly, so two nodes suffice for them."""
    log_r, weights = normal_rule(7.71, 1.0056, 10)
    rules = [normal_rule(0.1, 0.0161812, 10), (np.exp(log_r), weights)]
    rules += [
        uniform_rule(*ends, n) for ends, n in zip(UNIFORM_RANGES, (5, 2, 6, 2, 6, 5), strict=True)
    ]
    values = borehole(*np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij", sparse=True))

    def average(array):
        for _, weights in reversed(rules):
            array = array @ weights
        return array

    return average(values), np.sqrt(average((values - average(values)) ** 2))


def beam_median_box():
    """The safety factor is an aleatory term over an epistemic one, so two roots give the box."""
    (b, b_weights), (h, h_weights) = normal_rule(3.5, 0.02, 12), normal_rule(1.5, 0.01, 12)
    section = np.log(2 * b[:, None] * h**2)
    median = optimize.brentq(
        lambda x: b_weights @ special.ndtr((x - 9 - section) / 0.19) @ h_weights - 0.5, 5, 20
    )
    load, weights = uniform_rule(147.9, 152.1, 32)

    def demand(share):
        return optimize.brentq(
            lambda x: weights @ special.ndtr((x / (3 * load) - 15) / 0.3) - share, 5e3, 9e3
        )

    return np.exp(median) / np.array([demand(0.975), demand(0.025)])


def g_first_order():
    parts = 1 / (3 * (1 + np.array(G_WEIGHTS)) ** 2)
    return parts / (np.prod(1 + parts) - 1)
