"""What the results of `propagate` and `pbox` share when they read their counts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..distributions import as_number
from ..errors import check_choice, warn, warn_if
from ..numerics import NUM_REPLICATES, BinnedCDFs, as_float, proportion_error
from ..runtime import host_or_traced, is_concrete, refuse_gradient

FEW_HITS = 10
_MAX_INTERPOLATION_ERROR = 0.01
NO_GRADIENT = (
    "Errors, intervals, counts, extremes and places have no gradient, and it would be a silent "
    "zero. Ask for them from jax.lax.stop_gradient(result)."
)


def prepare(
    tables: Any, witness: Any, argument: Any, what: str, *, supplies_gradient: bool = False
) -> tuple[Any, Any, Any]:
    """The array module to use, with `tables` and `argument` converted for it.

    `witness` is a value that carries a gradient whenever the model's outputs did. A gradient is
    refused, unless the caller `supplies_gradient` for what it reads.
    """
    argument = as_number(argument, what)
    if not is_concrete((witness, argument)):
        argument = as_float(argument)
        if not supplies_gradient:
            argument = refuse_gradient(NO_GRADIENT, argument, (witness, argument))
        # Under grad alone the counts are concrete, but what is read from them is not.
        return jnp, jax.tree.map(jnp.asarray, tables), argument
    if jnp.asarray(witness).dtype == np.float32:
        # Thresholds and outputs were rounded, so a value must be too if it is to equal one.
        with np.errstate(over="ignore"):
            argument = argument.astype(np.float32) if what == "value" else argument
    xp, (tables, argument) = host_or_traced((tables, argument))
    return xp, tables, argument


def without_gradient(xp: Any, argument: Any) -> Any:
    """The argument for a reading whose derivative is supplied separately."""
    return argument if xp is np else lax.stop_gradient(argument)


def warn_if_few_beyond(p: Any, count: Any, samples: str, option: str) -> None:
    if is_concrete(p) and p.ndim == 0 and 0 < p < 1:
        warn_if(
            (count > 0) & (count < FEW_HITS / min(p, 1 - p)),
            f"Fewer than {FEW_HITS} {samples} lie beyond the {p:g} quantile, so it is poorly "
            f"known. Use {option} of at least {FEW_HITS / min(p, 1 - p):,.0f}.",
        )


def is_upper(tail: str) -> bool:
    check_choice("tail", tail, ["upper", "lower"])
    return tail == "upper"


def tail_mean_error(xp: Any, replicates: BinnedCDFs, edge: Any, share: Any, upper: bool) -> Any:
    """The standard error of the mean of the `share` beyond `edge`, from 16 `replicates` a column.

    To first order, the noise of the edge cancels (Rockafellar and Uryasev 2000).
    """
    sums, binning_errors = replicates.excess(xp, edge, upper=upper)
    totals = xp.broadcast_to(replicates.totals * 1.0, sums.shape)
    sums, binning_errors, totals = (
        x.reshape(*x.shape[:-1], -1, NUM_REPLICATES) for x in (sums, binning_errors, totals)
    )
    count = totals.sum(-1)
    error = xp.hypot(
        proportion_error(xp, sums, totals), fraction(xp, binning_errors.sum(-1), count)
    )
    return error / xp.maximum(share[..., None], 1 / xp.maximum(count, 1))


def unwrap(value: Any) -> Any:
    """A NumPy scalar in place of an array with no axes."""
    return value[()] if isinstance(value, np.ndarray) else value


def fraction(xp: Any, count: Any, total: Any) -> Any:
    return xp.where(total > 0, count / xp.maximum(total, 1), xp.nan)


def warn_if_coarse(xp: Any, value: Any, interpolation_error: Any) -> None:
    if xp is np and value.ndim == 0 and np.max(interpolation_error) > _MAX_INTERPOLATION_ERROR:
        warn(
            f"The bins are coarse near {value:.6g}, so the probability there may be off by "
            f"{np.max(interpolation_error):.2g}. Add the value to thresholds for an exact count."
        )


def warn_if_tail_is_in_one_bin(xp: Any, pooled: BinnedCDFs, p: Any, quantile: Any) -> None:
    """Warns if a tail far heavier than the pilot's ran past the bins, and ended up in the last."""
    if xp is not np or p.ndim:
        return
    below, above, interpolation_error = pooled.read(np, quantile)
    tail = np.minimum(below, above)
    if np.any(
        (interpolation_error > 0.15 * tail)
        & (interpolation_error > 2 * np.sqrt(tail))
        & (tail >= FEW_HITS)
    ):
        warn(
            f"The bins are coarse near the {p:g} quantile, so it is poorly known. Pass "
            "keep_samples=True and take it from the samples, or propagate the output's logarithm."
        )
