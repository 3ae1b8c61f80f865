"""Morris screening: elementary effects of long steps, one group at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Block
from ..engine import check_intervals, default_count, make_problem
from ..errors import UQError, check_count
from ..inputs import Inputs
from ..numerics import Tails, safe_sqrt
from ..results import Outputs, per_output_analysis
from ._estimator import Estimator
from ._groups import groups_of, inputs_for
from ._measures import Labels, Measures, measure
from ._mixing import MixSweep, side_by_side
from ._sweep import By, OnFailure, Options, Sampler


class MorrisEffects(Measures):
    """The elementary effects of each group, in the output's unit.

    `mu_star` is their mean size, `mu` their mean and `sigma` their sd. A group of several
    coordinates moves in no one direction, so its `mu` and `sigma` are NaN.
    """

    _titles: ClassVar = {"mu_star": "mu*", "mu": "mu", "sigma": "sigma"}
    mu_star, mu_star_error, mu_star_interval = measure(
        "mu_star", "The mean size of each group's effects."
    )
    mu, mu_error, mu_interval = measure("mu", "Their mean.")
    sigma, sigma_error, sigma_interval = measure("sigma", "Their standard deviation.")


class _ElementaryEffects(Estimator):
    names: tuple[str, ...] = eqx.field(static=True)
    has_direction: tuple[bool, ...] = eqx.field(static=True)
    result: ClassVar = MorrisEffects

    @property
    def num_runs(self) -> int:
        return 1 + len(self.names)

    @property
    def labels(self) -> Labels:
        return tuple((name, self.names) for name in self.result._titles)

    @property
    def widths(self) -> tuple[int, ...]:
        return (len(self.names),) * 3

    def units(self, unit: Array) -> dict[str, Array]:
        return dict.fromkeys(self.result._titles, unit)

    def terms(self, y: Array, extra: Any) -> Sequence[Array]:
        # A fused multiply-add would leave a trace of rounding where nothing has changed.
        effects = jnp.where(y[:, 1:] == y[:, :1], 0, y[:, 1:] - y[:, :1]) / extra
        return [x.sum(-1) for x in (jnp.abs(effects), effects, effects**2)]

    def measures(self, count: Array, mean: Array, variance: Array, *means: Array) -> Any:
        size, effect, square = means
        sd = safe_sqrt((square - effect**2) * count / jnp.maximum(count - 1, 1))
        signed = np.array(self.has_direction)[:, None]
        mu, sigma = (jnp.where(signed, x, jnp.nan) for x in (effect, sd))
        return {"mu_star": size, "mu": mu, "sigma": sigma}


class _RadialDesign(MixSweep):
    """B is A with every coordinate moved by one step, away from its nearer end."""

    num_levels: int | None = eqx.field(static=True)
    label: ClassVar = "morris"

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (*self.problem.inputs.blocks, Block("step", "aleatory"))

    def pair(self, drawn: list[Tails]) -> tuple[list[Tails], Array]:
        *starts, step_draw = drawn
        # A step of one fixed length would miss an effect whose period is that length.
        length = 0.25 + 0.249 * step_draw.lower
        lengths = [length] * len(starts)
        for k, block in enumerate(self.problem.inputs.blocks):
            # Stored draws are sorted within each replicate, so a grid would meet the same rank in
            # all of them. On a grid, a random key would be only a few keys.
            if (levels := self.num_levels) and not (block.picks_draw or block.picks_key):
                starts[k] = Tails.below(
                    (starts[k].cell(levels).astype(length.dtype) + 0.5) / levels
                )
                lengths[k] = jnp.full_like(length, 0.5)
        steps = [
            jnp.where(x.in_lower_half, size, -size) for x, size in zip(starts, lengths, strict=True)
        ]
        pair = [
            side_by_side(start, Tails(start.lower + step, start.upper - step))
            for start, step in zip(starts, steps, strict=True)
        ]
        leading = (steps[row.index(True)] if any(row) else length for _, row in self.groups)
        return pair, jnp.stack([step.reshape(-1, *step.shape[-2:])[0] for step in leading])


@per_output_analysis
def morris(
    model: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_samples: int | None = None,
    by: By = "input",
    num_levels: int | None = None,
    intervals: Literal["uniform"] | None = None,
    sampler: Sampler = "sobol",
    on_failure: OnFailure = "raise",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> MorrisEffects | Outputs[MorrisEffects]:
    """Screen the inputs with few runs: `num_samples` times (groups + 1).

    From each base point, one group at a time takes a long step in cumulative probability. Its
    elementary effect is the change of the output over that step (Morris 1991, in the radial form
    of Campolongo et al. 2011).

    Args:
        num_samples: base points, 256 by default. For a costly model, 10 to 30 will screen.
        num_levels: an even count, for the classic grid: the centres of so many equally probable
            cells, and steps of one half. By default starts and steps are continuous, as they
            always are for the stored draws of a fit or a posterior.

    The other arguments are those of `sobol`.

    Returns:
        A `MorrisEffects`; for a model that returns a dict, one per output.

    References:
        Morris (1991), Factorial sampling plans for preliminary computational experiments;
        Campolongo, Saltelli and Cariboni (2011).

    Examples:
        On the unit square, the effects of a linear model are its coefficients.

        >>> import jax
        >>> import jaxuq as uq
        >>> inputs = {"a": uq.Uniform(0.0, 1.0), "b": uq.Uniform(0.0, 1.0)}
        >>> effects = uq.morris(lambda a, b: 3 * a - b, inputs, key=jax.random.key(0))
        >>> print(f"{effects.mu_star['a']:.1f} {effects.mu['b']:.1f}")
        3.0 -1.0
    """
    options = Options(key, sampler, on_failure, chunk_size, progress)
    if num_levels is not None:
        num_levels = check_count("num_levels", num_levels, 2**16, least=2)
        if num_levels % 2:
            raise UQError(f"num_levels must be even, so that steps stay on the grid: {num_levels}.")
    problem = make_problem(model, inputs_for(inputs, by), intervals=check_intervals(intervals))
    count = default_count(problem, "num_samples", num_samples, 256)
    groups = groups_of(problem.inputs.blocks, by)
    sizes = np.array([block.size for block in problem.inputs.blocks])
    estimator = _ElementaryEffects(
        tuple(name for name, _ in groups), tuple(bool(sizes @ row == 1) for _, row in groups)
    )
    return options.run(
        _RadialDesign, problem, estimator, count, groups=groups, num_levels=num_levels
    )
