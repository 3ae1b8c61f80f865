"""Preposterior analysis: the posterior variance of a prediction, averaged over possible data.

Every model runs once, on draws of the unknowns. Each simulated campaign has one true value of them
for all its tests, and weights those draws by its likelihood. All allocations read the same
campaigns, so their differences are far less noisy than their values.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from ..distributions import Block
from ..engine import (
    NUM_REPLICATES,
    Points,
    chunk_indices,
    chunk_points,
    materialized,
    replicate_sizes,
)
from ..errors import EvaluationError, UQError
from ..inference import numpy_generator
from ..kernels import brief_jit, hot_jit
from ..numerics import as_float, default_float, normal_cdf
from ..runtime import Progress
from ._campaign import ReadingModel
from ._test_likelihoods import TabulatedLikelihood

_ROWS, _BATCH = 512, 4
"""The allocations in one call, and those weighed side by side."""
_LEAST_EFFECTIVE = 40
_RECORDS, _MOVES = 24, 16
_MIXED = 0.85
_MAX_CELLS = 2**28


@brief_jit
def _scores(key: Array, size: int, length: int) -> Array:
    """Sobol' points shaped (replicate, position, coordinate). A shorter prefix is as even."""
    block = Block("value", "epistemic", (size,), wants_score=True)
    sizes = jnp.asarray(replicate_sizes(NUM_REPLICATES * length))
    points = Points.create([block], "sobol", key, sizes).at_position(
        *chunk_indices(jnp.uint32(0), length)
    )
    return jnp.moveaxis(points[0].score, 0, -1)


@hot_jit
def _prior(
    system: ReadingModel, tests: Sequence[ReadingModel], draws: Array, specimens: Array, batch: int
) -> Any:
    def one(unknowns: Array) -> Any:
        outputs = system.readings(unknowns, specimens)[:, 0]
        likelihoods = [test.likelihood(unknowns, specimens).tabulated() for test in tests]
        return outputs.mean(), outputs.var(), likelihoods

    return lax.map(one, draws, batch_size=batch)


def _noise(key: Array, cap: int, size: int, count: int) -> np.ndarray:
    """Normal scores (replicate, campaign, reading, element), stratified over the campaigns.

    A larger `cap` extends the same ones.
    """
    random = numpy_generator(key)
    order, jitter = np.moveaxis(random.random((max(cap, 1), size, 2, NUM_REPLICATES, count)), 2, 0)
    scores = scipy.special.ndtri(np.clip((order.argsort(-1) + jitter) / count, 1e-12, 1 - 1e-12))
    return scores.transpose(2, 3, 0, 1).astype(default_float())


@brief_jit
def _campaigns(tests: Sequence[ReadingModel], truths: Array, noises: Any) -> Any:
    """For each test, readings (campaign, reading, element)."""
    return [jax.vmap(test.simulate)(truths, x) for test, x in zip(tests, noises, strict=True)]


@hot_jit
def _importance_weighted_variances(
    test_likelihoods: Any, means: Array, data: Any, rows: Any, num_rows: Any
) -> Array:
    """The posterior variance of `means` for each row of counts, summed over the campaigns.

    Beside it come the same without each replicate of the draws, and the sum of squared weights.
    """
    most, shape = rows.max(0), (_BATCH, NUM_REPLICATES, -1)

    def likelihoods(likelihood: Any, readings: Array, count: Array, table: Array) -> Array:
        def add(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            logs = materialized(n, lambda: state[0] + likelihood.log_density(readings[n]))
            return logs, state[1].at[n + 1].set(jnp.exp(logs - logs.max()))

        return lax.fori_loop(0, count, add, (jnp.zeros_like(means), table))[1]

    def campaign(state: tuple[list[Array], Array], readings: Any) -> tuple[Any, None]:
        tables = [
            likelihoods(*each)
            for each in zip(test_likelihoods, readings, most, state[0], strict=True)
        ]

        def product(counts: Array) -> Array:
            weights = jnp.ones_like(means)
            for table, count in zip(tables, counts, strict=True):
                weights *= lax.dynamic_index_in_dim(table, count, keepdims=False)
            return weights

        def batch(k: Array, total: Array) -> Array:
            counts = lax.dynamic_slice_in_dim(rows, k * _BATCH, _BATCH)
            weights = materialized(k, lambda: jnp.stack([product(x) for x in counts])).reshape(
                shape
            )
            values = means.reshape(shape[1:])
            terms = weights, weights * values, weights * values**2, weights**2
            sums = jnp.stack([x.sum(-1) for x in terms])
            total_sums = sums.sum(-1, keepdims=True)
            mass, first, second, squares = jnp.concatenate([total_sums, total_sums - sums], -1)
            variances = jnp.where(mass > 0, second / mass - (first / mass) ** 2, 0)
            crowding = jnp.where(squares > 0, squares / mass**2, 1)[:, :1]
            added = jnp.concatenate([variances, crowding], 1)
            known = lax.dynamic_slice_in_dim(total, k * _BATCH, _BATCH)
            return lax.dynamic_update_slice_in_dim(total, known + added, k * _BATCH, 0)

        return (tables, lax.fori_loop(0, -(-num_rows // _BATCH), batch, state[1])), None

    tables = [jnp.ones((readings.shape[1] + 1, means.size), means.dtype) for readings in data]
    total = jnp.zeros((len(rows), NUM_REPLICATES + 2), means.dtype)
    return lax.scan(campaign, (tables, total), data)[0][1]


@hot_jit
def _pcn_chains(
    sources: Any, start: Any, counts: Array, axes: Array, sizes: Array, key: Array
) -> Array:
    """The system's mean along chains that start at the truths, which are posterior draws already.

    The moves are preconditioned Crank-Nicolson (Cotter and others 2013), and are short along the
    `axes` that the tests determine well.
    """
    (system, tests), (truths, specimens, data) = sources, start

    def chain(truth: Array, campaign: Any, key: Array) -> Array:
        def log_likelihood(z: Array) -> Array:
            total = as_float(0)
            for test, readings, count in zip(tests, campaign, counts, strict=True):
                likelihood = test.likelihood(z, specimens)
                total = lax.fori_loop(
                    0, count, lambda n, x, a=likelihood, y=readings: x + a.log_density(y[n]), total
                )
            return total

        def move(state: tuple[Array, Array], noise: Array) -> tuple[Any, None]:
            choice, chance = normal_cdf(noise[:2])
            size = jnp.minimum(sizes * 3 * 0.04 ** (choice**2), 1)
            trial = axes @ (jnp.sqrt(1 - size**2) * (state[0] @ axes) + size * noise[2:])
            value = log_likelihood(trial)
            accept = jnp.log(chance) < value - state[1]
            return (jnp.where(accept, trial, state[0]), jnp.where(accept, value, state[1])), None

        def record(state: tuple[Array, Array], key: Array) -> tuple[Any, Array]:
            moved = lax.scan(move, state, jax.random.normal(key, (_MOVES, truth.size + 2)))[0]
            return moved, system.readings(state[0], specimens).mean()

        return lax.scan(record, (truth, log_likelihood(truth)), jax.random.split(key, _RECORDS))[1]

    return jax.vmap(chain)(truths, data, jax.random.split(key, len(truths)))


class VarianceEstimate(NamedTuple):
    """The length of `deviations` is the standard error, and likewise for a difference of two."""

    variance: float
    deviations: np.ndarray
    is_mixed: bool = True

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.deviations))


def _deviations(
    by_campaigns: np.ndarray, without_draws: np.ndarray, bias: float = 0.0
) -> np.ndarray:
    """Weights lower a variance by up to one part in the effective draws, which is the `bias`."""
    count = NUM_REPLICATES
    first = (by_campaigns - by_campaigns.mean()) / np.sqrt(count * (count - 1))
    second = (without_draws - without_draws.mean()) * np.sqrt(1 - 1 / count)
    return np.concatenate([first, second, [bias]])


class Preposterior:
    """Estimates allocations of up to `caps` tests of each kind, and remembers them."""

    def __init__(
        self,
        named: dict[str, ReadingModel],
        system: ReadingModel,
        size: int,
        caps: Sequence[int],
        counts: tuple[int, int, int],
        key: Array,
        progress: bool | None,
    ) -> None:
        self.system, self.tests = system, list(named.values())
        self.progress, self.known = progress, dict[tuple[int, ...], VarianceEstimate]()
        draws, campaigns = (-(-x // NUM_REPLICATES) for x in counts[:2])
        varying = max(source.num_varying for source in (system, *self.tests))
        readings = sum(c * t.num_scores for c, t in zip(caps, self.tests, strict=True))
        if NUM_REPLICATES * max(draws * (sum(caps) + size), 8 * campaigns * readings) > _MAX_CELLS:
            raise UQError("The likelihoods would pass 1 GB. Give max_count, or lower num_draws.")
        keys = jax.random.split(key, 5)
        shape = max(size, varying), max(draws, campaigns, counts[2] if varying else 1)
        sets = [np.asarray(_scores(stream_key, *shape)) for stream_key in keys[:3]]
        self.draws, self.truths = sets[0][:, :draws, :size], sets[1][:, :campaigns, :size]
        self.specimens, self.key = sets[2][:, : counts[2] if varying else 1, :varying], keys[3]
        self.num_evaluations = 0
        self._run_prior(["The model", *(f"Test {name!r}" for name in named)])
        noises = [
            _noise(jax.random.fold_in(keys[4], k), cap, test.num_scores, campaigns)
            for k, (test, cap) in enumerate(zip(self.tests, caps, strict=True))
        ]
        each = zip(self.truths, zip(*noises, strict=True), strict=True)
        self.data = [
            _campaigns(self.tests, *campaigns_of_replicate) for campaigns_of_replicate in each
        ]
        self.num_evaluations += sum(caps) * campaigns * NUM_REPLICATES
        for name, *readings in zip(named, *jax.device_get(self.data), strict=True):
            if not np.isfinite(readings).all():
                raise EvaluationError(
                    f"Test {name!r} gave NaN or infinity for a simulated specimen. Keep its "
                    "inputs in range, for example with Truncated."
                )

    def _runs(self, sources: Sequence[ReadingModel]) -> int:
        return sum(self.specimens.shape[1] if source.num_varying else 1 for source in sources)

    def _run_prior(self, names: list[str]) -> None:
        sources, length = (self.system, *self.tests), self.draws.shape[1]
        width = 64 + max(
            source.problem.layout.widest + source.problem.layout.size for source in sources
        )
        points = chunk_points(width, None) // self.specimens.shape[1]
        batch, parts = int(np.gcd(length, 1 << max(points, 1).bit_length() - 1)), []
        with Progress("plan_tests", NUM_REPLICATES * length, self.progress, "draws") as bar:
            for replicate in zip(self.draws, self.specimens, strict=True):
                parts.append(jax.device_get(_prior(self.system, self.tests, *replicate, batch)))
                bar.update(len(parts) * length)
        means, variances, likelihoods = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        for name, source, arrays in zip(
            names, sources, [(means, variances), *likelihoods], strict=True
        ):
            self._check(name, source, arrays)
        self.num_evaluations += self._runs(sources) * len(means)
        means, floors = (
            means.astype(float),
            variances.astype(float).reshape(NUM_REPLICATES, -1).mean(1),
        )
        self.unit, self.floor = float(means.var()) or 1.0, float(floors.mean())
        self.floors = (floors.sum() - floors) / (NUM_REPLICATES - 1)
        self.means = as_float((means - means.mean()) / self.unit**0.5)
        self.likelihoods, flat = jax.device_put(likelihoods), self.draws.reshape(len(means), -1)
        self.lopsided = [isinstance(x, TabulatedLikelihood) and x.is_lopsided for x in likelihoods]
        # What each test tells about the scores if its reading were linear in them.
        slopes = (
            flat.T @ ((x.centre - x.centre.mean(0)) / np.median(x.spread, 0)) for x in likelihoods
        )
        self.informations = [x @ x.T / len(means) ** 2 for x in slopes]

    def _check(self, name: str, source: ReadingModel, arrays: Any) -> None:
        finite = [np.isfinite(x).reshape(len(x), -1).all(1) for x in jax.tree.leaves(arrays)]
        is_test = source is not self.system
        is_exact = is_test and np.any(arrays.spread == 0)
        if not (is_finite := np.all(finite, 0)).all():
            index = is_finite.argmin()
            replicate, position = divmod(int(index), self.draws.shape[1])
            unknowns, specimens = (
                as_float(self.draws[replicate, position]),
                as_float(self.specimens[replicate]),
            )
            works = np.isfinite(source.readings(unknowns, specimens)).all(1)
            if not (is_exact := works.all()):
                where = source.problem.describe(source.point(unknowns, specimens[works.argmin()]))
                raise EvaluationError(f"{name} gave NaN or infinity. One such point: {where}.")
        if is_exact:
            raise UQError(f"{name} has no scatter for some values of the unknowns. Give it noise.")

    def estimate(self, rows: Any) -> list[VarianceEstimate]:
        wanted = [tuple(row) for row in np.asarray(rows).tolist()]
        new = [row for row in dict.fromkeys(wanted) if row not in self.known]
        with Progress("plan_tests", len(new), self.progress, "allocations") as bar:
            for first in range(0, len(new), _ROWS):
                chunk = new[first : first + _ROWS]
                for k, (row, estimate) in enumerate(
                    zip(chunk, self._weighted(chunk, bar, first), strict=True)
                ):
                    self.known[row] = estimate or self._by_chains(row)
                    bar.update(first + (len(chunk) + k + 1) // 2)
        return [self.known[row] for row in wanted]

    def _weighted(self, rows: list[Any], bar: Progress, done: int) -> list[VarianceEstimate | None]:
        """None where a few draws take all the weight, which would make the variance too small."""
        padded, parts = np.zeros((_ROWS, len(self.tests)), np.int32), []
        padded[: len(rows)] = rows
        for data in self.data:
            sums = _importance_weighted_variances(
                self.likelihoods, self.means, data, padded, np.asarray(len(rows), np.int32)
            )
            parts.append(np.asarray(sums, float)[: len(rows)] / self.truths.shape[1])
            bar.update(done + len(rows) * len(parts) // (2 * NUM_REPLICATES))
        return [
            self._read(any(x), by_replicate)
            for x, by_replicate in zip(rows, np.swapaxes(parts, 0, 1), strict=True)
        ]

    def _read(self, has_tests: bool, by_replicate: np.ndarray) -> VarianceEstimate | None:
        variances, crowding = self.unit * by_replicate[:, :-1], by_replicate[:, -1].mean()
        if has_tests and not crowding <= 1 / _LEAST_EFFECTIVE:
            return None
        variance, without = variances[:, 0].mean(), self.floors + variances[:, 1:].mean(0)
        deviations = _deviations(variances[:, 0], without, crowding * variance / 2)
        return VarianceEstimate(self.floor + variance, deviations)

    def _by_chains(self, row: tuple[int, ...]) -> VarianceEstimate:
        """Half the mean squared difference of two posterior draws is the variance."""
        gains, axes = np.linalg.eigh(np.tensordot(row, self.informations, 1))
        sizes = (1 + np.maximum(gains, 0)) ** -0.5
        counts, axes, sizes = jnp.asarray(row, np.int32), as_float(axes), as_float(sizes)
        starts = zip(self.truths, self.specimens, self.data, strict=True)
        means = np.array(
            [
                _pcn_chains((self.system, self.tests), start, counts, axes, sizes, key)
                for start, key in zip(
                    starts, jax.random.split(self.key, NUM_REPLICATES), strict=True
                )
            ],
            float,
        )
        runs = _RECORDS * (_MOVES * self._runs(self.tests) + self._runs([self.system]))
        self.num_evaluations += runs * means[..., 0].size

        def apart(lags: range) -> np.ndarray:
            squares = [(means[..., lag:] - means[..., :-lag]) ** 2 for lag in lags]
            return np.concatenate(squares, -1).mean((1, 2)) / 2

        near, far = (
            apart(range(_RECORDS // 6, _RECORDS // 6 + 1)),
            apart(range(_RECORDS // 3, _RECORDS)),
        )
        is_mixed = bool(near.mean() >= _MIXED * far.mean() > 0)
        return VarianceEstimate(self.floor + far.mean(), _deviations(far, self.floors), is_mixed)
