"""10,000 crack histories of 20,000 cycles each, cycle by cycle, beside vectorized NumPy.

Each has its own flaw, coefficient and random blocks of load, with a threshold and Wheeler's
retardation. The answer is the mean final size. NumPy steps all histories at once.
"""

import numpy as np

from ..case import Case, Exact, Peer

HISTORIES, CYCLES, BLOCKS = 10_000, 20_000, 128
EXPONENT, THRESHOLD, SOFTENING, WHEELER = 3.2, 3, 0.5, 1.3
RANGES = {"length": (0, 500), "maximum": (120, 160), "minimum": (0, 10)}


def own():
    import jax

    import jaxuq as uq

    fatigue = uq.problems.fatigue

    def size(flaw, coefficient, history):
        material = fatigue.Material(coefficient, EXPONENT, THRESHOLD, SOFTENING, WHEELER)
        loading = fatigue.block_loading(history, **RANGES, num_blocks=BLOCKS)
        return fatigue.grow(flaw, material, loading, num_cycles=CYCLES)["size"]

    inputs = uq.Inputs(
        flaw=uq.LogNormal(log_mean=np.log(3.81e-4), log_sd=0.1),
        coefficient=uq.LogNormal(log_mean=np.log(1e-10), log_sd=0.1),
        history=uq.Uniform(0, 1),
    )

    def run(seed):
        found = uq.propagate(size, inputs, key=jax.random.key(seed), num_samples=HISTORIES)
        return [float(found.mean)]

    return run


def final_sizes(seed, count):
    generator = np.random.default_rng(seed)
    size, coefficient = (x * generator.lognormal(0, 0.1, count) for x in (3.81e-4, 1e-10))
    lengths, maxima, minima = (generator.uniform(*own, (BLOCKS, count)) for own in RANGES.values())
    ends = np.ceil(lengths).cumsum(0)
    block, front = np.zeros(count, int), np.zeros(count)
    end, peak, span = ends[0].copy(), maxima[0].copy(), maxima[0] - minima[0]
    for cycle in range(CYCLES):
        moved = np.flatnonzero(end <= cycle)
        block[moved] += 1
        at = block[moved], moved
        end[moved], peak[moved], span[moved] = ends[at], maxima[at], maxima[at] - minima[at]
        unit = 1.12 * np.sqrt(np.pi * size)
        zone, intensity = (unit * peak / 450) ** 2 / np.pi, unit * span
        front = np.maximum(front, size + zone)
        rate = intensity**EXPONENT * np.maximum(1 - THRESHOLD / intensity, 0) ** SOFTENING
        size = np.minimum(size + coefficient * rate * (zone / (front - size)) ** WHEELER, 5e-3)
    return size


def numpy():
    return lambda seed: [final_sizes(seed, HISTORIES).mean()]


def exact():
    """From 4,096 other histories, whose own error is part of the tolerance."""
    sizes = final_sizes(2**20, 4096)
    return Exact([sizes.mean()], sizes.std(), 5 * (1 / HISTORIES + 1 / len(sizes)) ** 0.5)


PEERS = {"numpy": Peer(numpy, 1, in_own_environment=True)}
CASES = {"fatigue": Case(own, exact, PEERS, evaluations=HISTORIES, max_rounds=2)}
