"""Fatigue crack growth, after Sankararaman (2012, chapter V). Lengths in m, stresses in MPa.

It uses nothing but JAX and the public names of jaxuq, so it can be copied and changed.
"""

from ._growth import Loading, Material, block_loading, constant_loading, cycles_to_size, grow
from ._inspection import Inspection
from ._intensity import equivalent_flaw_size, mixed_mode_intensity, shaft_shape_factor

__all__ = [
    "Inspection",
    "Loading",
    "Material",
    "block_loading",
    "constant_loading",
    "cycles_to_size",
    "equivalent_flaw_size",
    "grow",
    "mixed_mode_intensity",
    "shaft_shape_factor",
]
