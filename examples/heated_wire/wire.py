"""A heated wire, -k T'' + beta T = 25 (2x - 4)**2 on [0, 4], by central differences."""

import numpy as np

LENGTH = 4


def temperature(k, beta, T0, TL, h):
    """At the middle. The discrete sine transform solves the difference equations exactly."""
    cells = round(LENGTH / h)
    nodes = np.arange(1, cells)
    modes = np.sin(np.pi * np.outer(nodes, nodes) / cells)
    heat = modes @ (25 * (2 * nodes * h - LENGTH) ** 2)
    loads = heat + k / h**2 * (T0 * modes[0] + TL * modes[-1])
    stiffnesses = k * (2 * np.sin(np.pi * nodes / (2 * cells)) / h) ** 2 + beta
    return 2 / cells * (modes[cells // 2 - 1] * loads / stiffnesses).sum()
