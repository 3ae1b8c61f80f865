"""Warning of solutions that satisfy a loop's equations but are unstable: a gain above 1."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..errors import caution
from ..kernels import brief_jit
from ..numerics import as_float
from ..runtime import is_concrete, is_eager

_NUM_POINTS = 256
_MAX_SIZE = 16


@brief_jit
def _feedback(system: Any, points: Mapping[str, Any]) -> Array:
    """G_u at each point's solution; NaN where there is none."""

    def at(values: Mapping[str, Array]) -> Array:
        needed = jnp.asarray(True)
        solution = system._solve(values, needed)
        u, unravel = ravel_pytree({name: solution.variables[name] for name in system.cut})

        def one_pass(u: Array) -> Array:
            made = system._run_pass(values, unravel(u), needed)
            return ravel_pytree({name: as_float(made[name]) for name in system.cut})[0]

        return jnp.where(solution.is_converged, jax.jacfwd(one_pass)(u), jnp.nan)

    return jax.vmap(at)(points)


def warn_if_unstable(system: Any, sample: Mapping[str, np.ndarray]) -> None:
    if not (is_eager() and is_concrete(system)) or system.solver == "fixed_point":
        return
    count = min(map(len, sample.values()), default=0)
    size = sum(system.start[name].size for name in system.cut)
    if (
        system._by_differences
        or system.own_inputs
        or count < _NUM_POINTS
        or not 0 < size <= _MAX_SIZE
    ):
        return
    try:
        slopes = np.asarray(_feedback(system, {n: x[:_NUM_POINTS] for n, x in sample.items()}))
    except (TypeError, ValueError, NotImplementedError):
        return  # It has no forward derivative, or a fault that the analysis will name.
    gains = np.linalg.eigvals(slopes[np.isfinite(slopes).all((1, 2))])
    if num_unstable := ((gains.real > 1) & (gains.imag == 0)).any(1).sum():
        caution(
            f"At {num_unstable} of {_NUM_POINTS} typical points a loop has a gain above 1, so its "
            'solution may be one that the real system runs away from. solver="fixed_point" counts '
            "those as failures. If they are sound, pass allow_unstable=True."
        )
