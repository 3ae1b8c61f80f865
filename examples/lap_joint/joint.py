"""Smallwood's model of the energy that a bolted lap joint dissipates in one cycle."""

import jax.numpy as jnp


def dissipation(F, k, k_n, m):
    """At the amplitude F, the slip z is the smaller root of k z - k_n z^m = 2 F."""
    z = 2 * F / k
    for _ in range(7):  # Newton's method.
        softening = k_n * z**m
        z -= (k * z - softening - 2 * F) / (k - m * softening / z)
    has_root = k * (k / (m * k_n)) ** (1 / (m - 1)) * (1 - 1 / m) >= 2 * F
    return jnp.where(has_root, k_n * (m - 1) / (m + 1) * z ** (m + 1), jnp.nan)
