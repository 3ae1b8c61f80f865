"""The direction numbers of the Sobol' sequence: Joe and Kuo (2008), as SciPy ships them."""

import functools
from importlib.resources import files

import numpy as np

NUM_BITS = 32
MAX_DIMENSIONS = 21201


def direction_numbers(num_dimensions: int) -> np.ndarray:
    """For each dimension, the 32-bit word that each bit of a point's index contributes."""
    return _table(min(max(64, 1 << num_dimensions.bit_length()), MAX_DIMENSIONS))[:num_dimensions]


@functools.cache
def _table(num_dimensions: int) -> np.ndarray:
    # Read directly, since importing scipy.stats takes longer than a whole analysis.
    source = files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with source.open("rb") as stream, np.load(stream) as table:
        polynomials = table["poly"][:num_dimensions].astype(np.int64)
        initial = table["vinit"][:num_dimensions].astype(np.int64)
    degrees = np.frexp(polynomials)[1] - 1
    rows = np.arange(num_dimensions)
    # The odd integers m_k follow the recurrence of the primitive polynomial of degree s:
    # m_k = m_(k-s) XOR the 2**j m_(k-j) for which the polynomial has the coefficient j, or j = s.
    m = np.zeros((num_dimensions, NUM_BITS), np.int64)
    m[:, : initial.shape[1]] = initial
    for bit in range(1, NUM_BITS):
        next_m = m[rows, np.maximum(bit - degrees, 0)]
        for lag in range(1, min(bit, degrees.max(initial=0)) + 1):
            used = (lag <= degrees) & ((polynomials >> np.maximum(degrees - lag, 0)) & 1 == 1)
            next_m = next_m ^ np.where(used, m[:, bit - lag] << lag, 0)
        m[:, bit] = np.where(bit >= degrees, next_m, m[:, bit])
    m[:1] = 1
    return (m << np.arange(NUM_BITS - 1, -1, -1)).astype(np.uint32)
