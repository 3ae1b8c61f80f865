"""What the results of `propagate` and `pbox` share when they read their counts."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._errors import warn
from .._tracing import host_or_traced, is_concrete, refuse_gradient
from ..distributions import as_number
from ..numerics import as_float

FEW_HITS = 10
_COARSE = 0.01
_NO_GRADIENT = (
    "Probabilities and quantiles come from counting samples, so their gradient would be a silent "
    "zero. Differentiate the mean of a smooth function of the output instead, or ask for them "
    "from jax.lax.stop_gradient(result)."
)


def prepare(tables: Any, witness: Any, argument: Any, what: str) -> tuple[Any, Any, Any]:
    """The array library to use, with `tables` and `argument` made ready for it.

    `witness` carries a gradient whenever the model's outputs did.
    """
    argument = as_number(argument, what)
    if not is_concrete((witness, argument)):
        argument = refuse_gradient(_NO_GRADIENT, as_float(argument), (witness, as_float(argument)))
    elif jnp.asarray(witness).dtype == np.float32:
        # Thresholds and outputs were rounded, so a value must be too if it is to equal one.
        with np.errstate(over="ignore"):
            argument = argument.astype(np.float32) if what == "value" else argument
    xp, (tables, argument) = host_or_traced((tables, argument))
    return xp, tables, argument


def unwrap(value: Any) -> Any:
    """A NumPy scalar in place of an array with no axes."""
    return value[()] if isinstance(value, np.ndarray) else value


def fraction(xp: Any, count: Any, total: Any) -> Any:
    return xp.where(total > 0, count / xp.maximum(total, 1), xp.nan)


def warn_if_coarse(xp: Any, value: Any, doubt: Any) -> None:
    if xp is np and value.ndim == 0 and np.max(doubt) > _COARSE:
        warn(
            f"The bins are coarse near {value:.6g}, so the probability there may be off by "
            f"{np.max(doubt):.2g}. Add the value to thresholds for an exact count."
        )
