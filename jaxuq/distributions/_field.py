"""Random fields and processes on given points."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import UQError, check_choice, check_count, warn
from ..numerics import Tails, as_float
from ..runtime import is_concrete
from ._conversion import as_distribution, as_parameter
from ._karhunen_loeve import (
    KERNELS,
    MAX_LENGTH_RATIO,
    FieldExpansion,
    Range,
    at_one_length,
    over_lengths,
)
from ._marginal import Marginal
from ._parameters import (
    Unknown,
    as_number,
    describe,
    parameter_blocks,
    parameter_shape,
)
from ._probes import value_range
from ._uncertain import Block, Uncertain

MAX_POINTS = 5000
MAX_POINTS_OVER_LENGTHS = 2000
_UNLIKELY = 1e-3


class RandomField(Uncertain):
    """A quantity that varies over space or time, as one input with a value at each point.

    A Gaussian field with this kernel gets a Karhunen-Loeve expansion, is scaled to a variance of
    1 at every point, and mapped through the marginal. Truncation therefore leaves the marginal
    exact, and only smooths the field.

    Args:
        points: shaped (point,) on a line, or (..., dimension). The field has their leading shape.
        marginal: a distribution of either kind, or a fit. Its parameters may be uncertain, and may
            be arrays of the field's shape, such as a mean that varies in space.
        length: the correlation length: a number, one for each dimension, an `Interval` or an
            epistemic distribution.
        kernel: the correlation of the normal scores, as a function of distance over length.
        trend: added to the field; an array of its shape.
        variance_share: terms are kept until every point has this share; 0.99 by default.
        num_terms: the number of terms, in place of `variance_share`.
        length_range: (low, high), to prepare for any length between. A traced length needs it.
        progress: show a bar. By default one appears in a terminal after two seconds.
    """

    points: Any
    """Where the field has values, with the coordinates along the last axis."""
    length: Any
    """The correlation length, as it was given."""
    trend: Any
    """What is added to the field, or None."""
    kernel: str = eqx.field(static=True)
    """The name of the correlation function."""
    _marginal: Marginal
    _expansion: FieldExpansion

    def __init__(
        self,
        points: Any,
        marginal: Any,
        *,
        length: Any,
        kernel: Literal[
            "squared_exponential", "exponential", "matern32", "matern52"
        ] = "squared_exponential",
        trend: Any = None,
        variance_share: float | None = None,
        num_terms: int | None = None,
        length_range: tuple[float, float] | None = None,
        progress: bool | None = None,
    ) -> None:
        check_choice("kernel", kernel, KERNELS)
        self.points, self.kernel = _as_points(points), kernel
        self.length = as_parameter(length, "RandomField's length")
        self.trend = None if trend is None else as_number(trend, "RandomField's trend")
        quantity = marginal if isinstance(marginal, Uncertain) else as_distribution(marginal)
        try:
            self._marginal = Marginal(quantity)
        except UQError as error:
            raise UQError(f"RandomField cannot use this marginal: {error}") from None
        shape = self.points.shape[:-1]
        for name, given_shape in (
            ("marginal", quantity.value_shape),
            ("trend", np.shape(self.trend)),
        ):
            if given_shape not in ((), shape):
                raise UQError(
                    f"RandomField's {name} has shape {given_shape}, but must be one for all "
                    f"points or have their shape, {shape}."
                )
        if is_concrete(self.trend) and trend is not None and not np.isfinite(self.trend).all():
            raise UQError("RandomField's trend must be finite.")
        if trend is not None and quantity.is_integer:
            raise UQError("A field of whole numbers takes no trend. Add it in the model.")
        flat = self.points.reshape(-1, self.points.shape[-1])
        share, count = _truncation(variance_share, num_terms, len(flat))
        self._expansion = _expand(flat, self.length, kernel, share, count, length_range, progress)
        _check_share(float(self._expansion.share))

    @property
    def marginal(self) -> Uncertain:
        """The distribution at each point, before the trend is added."""
        return self._marginal.quantity

    @property
    def num_terms(self) -> int:
        """The coordinates that the field takes, apart from those of its hyperparameters."""
        return self._expansion.modes.shape[-1]

    @property
    def variance_share(self) -> float:
        """The least share of a point's variance that the terms hold, before they are scaled."""
        return float(self._expansion.share)

    def correlation(self, length: Any = None) -> Array:
        """The correlation matrix of the normal scores as truncated, over the flattened points."""
        if length is not None and self._expansion.log_range is None:
            raise UQError("This field has one length. Call correlation() without another.")
        if length is None and isinstance(self.length, Unknown):
            raise UQError("The length is uncertain, so say at which: correlation(length).")
        factor = self._expansion.factor(as_float(self.length if length is None else length))
        return jnp.matmul(factor, factor.T, precision="highest")

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.points.shape[:-1]

    @property
    def is_integer(self) -> bool:
        return self.marginal.is_integer

    @property
    def blocks(self) -> tuple[Block, ...]:
        driver, *others = self._marginal.blocks
        coefficients = dataclasses.replace(driver, shape=(self.num_terms,), wants_score=True)
        return (coefficients, *others, *parameter_blocks(self.length))

    def realize(self, point: Sequence[Tails]) -> Array:
        stop, length = len(self._marginal.blocks), self.length
        length = length.quantity.realize(point[stop:]) if isinstance(length, Unknown) else length
        scores = self._expansion.scores(point[0].score, as_float(length)).reshape(self.value_shape)
        values = self._marginal.at_scores(scores, point[1:stop])
        values = values if self.trend is None else values + as_float(self.trend)
        return jnp.where(jnp.isnan(scores), jnp.nan, values)

    def __repr__(self) -> str:
        marginal = repr(self.marginal).partition("\n")[0]
        trend = "" if self.trend is None else f", trend={describe(self.trend)}"
        return (
            f"RandomField({' x '.join(map(str, self.value_shape))} points, {marginal}, "
            f"length={describe(self.length)}, kernel={self.kernel!r}{trend}, "
            f"num_terms={self.num_terms})"
        )


def _as_points(points: Any) -> np.ndarray:
    if not is_concrete(points):
        raise UQError("RandomField's points must not be traced. Make them with NumPy.")
    points = as_number(points, "RandomField's points")
    if points.ndim == 0 or points.size == 0 or not np.isfinite(points).all():
        raise UQError("RandomField's points must be finite, and shaped (point,) or (point, axis).")
    points = points[:, None] if points.ndim == 1 else points
    is_unstacked_grid = points.ndim > 2 and len(points) == points.ndim - 1 and points.shape[-1] > 3
    if is_unstacked_grid or points.shape[-1] > max(3, points[..., 0].size):
        raise UQError(
            f"RandomField's points have shape {points.shape}, but their coordinates must lie along "
            "the last axis. Join them with numpy.stack([x, y], axis=-1)."
        )
    return points


def _truncation(share: Any, num_terms: Any, num_points: int) -> tuple[float, int | None]:
    if num_terms is not None:
        if share is not None:
            raise UQError("Give RandomField either variance_share or num_terms, not both.")
        return 1.0, check_count("num_terms", num_terms, num_points)
    if share is not None and not (isinstance(share, int | float) and 0 < share <= 1):
        raise UQError(f"variance_share must lie in (0, 1], such as 0.99, but got {share!r}.")
    return 0.99 if share is None else share, None


def _check_share(share: float) -> None:
    text = f"The terms of this RandomField hold only {share:.1%} of the variance at some point"
    if share < 0.01:
        raise UQError(f"{text}. Raise num_terms or variance_share.")
    if share < 0.5:
        warn(f"{text}, so it is far smoother than its kernel. Raise num_terms or variance_share.")


def _length_ranges(length: Any, given: Any) -> tuple[Range, Range]:
    """The lengths that can occur, and those for which the terms are counted."""
    reached = None
    if is_concrete(length):
        reached = (
            value_range(length.quantity)
            if isinstance(length, Unknown)
            else (float(length), float(length))
        )
    if given is not None:
        ends = as_number(given, "length_range")
        if not (is_concrete(ends) and ends.shape == (2,) and 0 < ends[0] < ends[1] < np.inf):
            raise UQError(f"length_range must be (low, high), both positive, but got {given!r}.")
        possible = likely = float(ends[0]), float(ends[1])
        if reached and not possible[0] * (1 - 1e-9) <= reached[0] <= reached[1] <= possible[1] * (
            1 + 1e-9
        ):
            raise UQError(
                f"The length reaches from {reached[0]:.4g} to {reached[1]:.4g}, outside "
                "length_range. Widen that, or bound the length with Truncated."
            )
    elif reached is None:
        raise UQError(
            "RandomField's length is traced, so its range cannot be seen. Give "
            "length_range=(low, high), which must hold every length that will occur."
        )
    else:
        possible, likely = reached, value_range(length.quantity, _UNLIKELY)
    if not (possible[0] > 0 and possible[1] <= MAX_LENGTH_RATIO * possible[0]):
        raise UQError(
            f"RandomField's length reaches from {possible[0]:.4g} to {possible[1]:.4g}, but must "
            f"stay positive and within a factor of {MAX_LENGTH_RATIO:,.0f}. Bound it, for example "
            "with Truncated."
        )
    return possible, likely


def _expand(
    points: np.ndarray,
    length: Any,
    kernel: str,
    share: float,
    num_terms: int | None,
    length_range: Any,
    progress: bool | None,
) -> FieldExpansion:
    from scipy.spatial.distance import cdist

    is_one = is_concrete(length) and not isinstance(length, Unknown) and length_range is None
    limit = MAX_POINTS if is_one else MAX_POINTS_OVER_LENGTHS
    if len(points) > limit:
        raise UQError(
            f"{len(points):,} points are past RandomField's limit of {limit:,}"
            f"{'' if is_one else ' for a length that is not fixed'}. Use a coarser grid, and "
            "interpolate in the model."
        )
    if parameter_shape(length) not in ([(), points.shape[1:]] if is_one else [()]):
        raise UQError(
            "RandomField's length must be one value, or a fixed number for each dimension. For an "
            "uncertain length that differs by direction, scale the points by the ratios."
        )
    if is_one:
        if not np.all((np.asarray(length) > 0) & (np.asarray(length) < np.inf)):
            raise UQError(f"RandomField's length must be positive, but is {describe(length)}.")
        scaled = (points - points[0]) / length
        return at_one_length(cdist(scaled, scaled), kernel, share, num_terms)
    possible, likely = _length_ranges(length, length_range)
    options: Any = {"possible": possible, "likely": likely, "progress": progress}
    return over_lengths(cdist(points, points), kernel, share, num_terms, **options)
