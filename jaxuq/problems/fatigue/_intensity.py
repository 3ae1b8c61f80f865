"""Stress intensities, and the flaw that stands for the start of a crack."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike


def equivalent_flaw_size(threshold: Any, fatigue_limit: Any, shape_factor: Any = 1.12) -> ArrayLike:
    """The crack whose stress intensity is at the threshold when the stress is at the limit.

    Returns:
        The size (threshold / (shape_factor * fatigue_limit))**2 / pi.
    """
    return (threshold / (shape_factor * fatigue_limit)) ** 2 / math.pi


def mixed_mode_intensity(
    opening: Any,
    sliding: Any = 0.0,
    tearing: Any = 0.0,
    hydrostatic: Any = 0.0,
    *,
    shear_ratio: Any,
    hydrostatic_weight: Any = 0.0,
    scale: Any = 1.0,
) -> Array:
    """One intensity for three modes. `shear_ratio` is of the fatigue limits, shear to normal.

    Returns:
        The equivalent stress intensity, in the units of the three.
    """
    others = sliding**2 + tearing**2 + hydrostatic_weight * hydrostatic**2
    return jnp.sqrt(opening**2 + others / shear_ratio**2) / scale


def shaft_shape_factor(size: Any, torsion: Any, *, num_cells: int, radius: Any = 0.02) -> Array:
    """A synthetic stand-in for a finite element model, with a real error of discretization.

    It gives K / (stress * sqrt(pi * size)) for a shallow crack in a shaft, whose stresses fall to
    zero at the axis. `torsion` is the shear stress as a share of the bending stress. A weight
    function is integrated along the crack by the trapezoid rule, on `num_cells` cells.

    Returns:
        The shape factor Y, for `grow`.
    """
    depths = np.sin(np.linspace(0, math.pi / 2, num_cells + 1))
    weights = np.concatenate([[0.5], np.ones(num_cells - 1), [0.5]]) / num_cells
    stresses = 1 - size / radius * depths
    opening = ((1.3 - 0.3 * depths**1.25) * weights * stresses).sum()
    tearing = torsion * (weights * stresses).sum()
    return mixed_mode_intensity(opening, tearing=tearing, shear_ratio=0.7)
