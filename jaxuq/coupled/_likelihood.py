"""The likelihood approach: the density of the cut, with no solve for any sample."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..distributions import Distribution, Normal, Uniform
from ..errors import EvaluationError, UQError, check_choice, check_count
from ..fitting.nonparametric import Polygon, PolygonDensity
from ..inference import inverse_cdf_indices, issue_warnings
from ..inputs import Inputs
from ..results import Status, analysis, jsonable
from ..runtime import Batch, Progress, host_errors, map_batches
from ..surrogates import space_filling
from ._first_order import linearized, principal_axes
from ._nodes import NodeDensity, Surface, densities_at_nodes
from ._result import CoupledSamples, sample_fields
from ._system import Coupled, unflatten
from ._with_inputs import SystemWithInputs

FORMS = ("exact", "source", "difference")
_GRID_SDS = 6.0
_NEGLIGIBLE = 1e-4
_MAX_EXTENSIONS = 6
_WIDENING = 1.3
_MAX_CROSSINGS = 2**22


class CouplingLikelihood(CoupledSamples):
    """The density of the cut, and draws of all variables that follow from it."""

    form: str = eqx.field(static=True)
    """"exact", "source" or "difference"."""
    cut: tuple[str, ...] = eqx.field(static=True)
    """The variables whose density was found."""
    nodes: Any
    """The points at which it was found, shaped (node, element of the cut)."""
    density: Any
    """The density at the nodes, normalized."""
    integral: Any
    """Its integral before that. In the exact form it should be 1, which checks the method."""
    _distribution: PolygonDensity | None
    _matrix: Any
    """The covariance of the cut, in which `_rows_of` places each of its variables."""
    _rows_of: dict[str, Any]

    @property
    def distribution(self) -> Distribution:
        """The distribution of a cut that is one number, as an input for another analysis."""
        if self._distribution is None:
            raise UQError("The cut holds several numbers. Read nodes and density, or samples.")
        return self._distribution

    def _tail(self, name: str, value: Any, sign: int) -> Any:
        if self._distribution is None or name not in self.cut:
            return super()._tail(name, value, sign)
        return np.asarray((self.distribution.cdf if sign > 0 else self.distribution.sf)(value))[()]

    def _covariance(self, first: str, second: str) -> Any:
        if not self._rows_of.keys() >= {first, second}:
            # The samples give the correlation, and the sds may be known better.
            ratios = [
                np.ravel(self.sd[n]) / np.maximum(self._rows(n).std(0, ddof=1).ravel(), 1e-300)
                for n in (first, second)
            ]
            return super()._covariance(first, second) * np.outer(*ratios)
        return self._matrix[np.ix_(*(np.ravel(self._rows_of[name]) for name in (first, second)))]

    def _details(self) -> list[str]:
        return [f"At {len(self.nodes):,} nodes, with an integral of {self.integral:.4g}."]

    def to_dict(self) -> dict[str, Any]:
        fields = {n: getattr(self, n) for n in ("form", "cut", "nodes", "density", "integral")}
        return super().to_dict() | jsonable(fields)


class _NodeEvaluator:
    """Weighs nodes in batches of one size, and keeps count of the passes."""

    def __init__(self, surface: Surface, lines: Any, batch: int, bar: Progress) -> None:
        self.surface, self.lines, self.batch, self.bar = surface, lines, batch, bar
        self.passes, self.done = np.zeros(2, int), 0

    def weigh(self, nodes: np.ndarray) -> NodeDensity:
        def weigh_batch(batch: Batch) -> NodeDensity:
            with host_errors():
                weighed = densities_at_nodes(
                    self.surface, nodes[batch.rows], batch.needed, self.lines
                )
                weighed = jax.device_get(weighed)
            self.done += self.batch
            self.bar.update(self.done)
            return weighed

        densities = map_batches(weigh_batch, len(nodes), self.batch)
        self.passes += densities.passes.sum(0)
        return densities

    def on_grid(self, size: int, count: int) -> tuple[list[np.ndarray], NodeDensity, bool]:
        """A grid that grows at each side until the density there is negligible; and if it is."""
        spacing, known = 2 * _GRID_SDS / (count - 1), {}
        ends = np.tile([0, count], (size, 1))
        tries_left = _MAX_EXTENSIONS
        while True:
            cells = list(itertools.product(*(range(*axis_ends) for axis_ends in ends)))
            new = [cell for cell in cells if cell not in known]
            densities = self.weigh(spacing * np.array(new, float) - _GRID_SDS)
            known |= {cell: [field[k] for field in densities] for k, cell in enumerate(new)}
            densities = NodeDensity(
                *map(np.stack, zip(*(known[cell] for cell in cells), strict=True))
            )
            heights = _weights(densities).mean(1).reshape(np.diff(ends).ravel())
            edges = [[heights.take(end, axis).max() for end in (0, -1)] for axis in range(size)]
            is_open = np.array(edges) > _NEGLIGIBLE * heights.max()
            if not is_open.any() or not tries_left:
                return (
                    [spacing * np.arange(*axis_ends) - _GRID_SDS for axis_ends in ends],
                    densities,
                    not is_open.any(),
                )
            ends += is_open * np.array([-1, 1]) * (count // 3)
            tries_left -= 1


def _weights(densities: NodeDensity) -> np.ndarray:
    """Shaped (node, line)."""
    with np.errstate(over="ignore", invalid="ignore"):
        weights = np.exp(densities.log_likelihood.astype(float) + densities.log_factor)
    return np.where(np.isfinite(weights), weights, 0)


def _refined(lines: list[np.ndarray], heights: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """On a finer grid. The logarithm is interpolated, which is exact for a normal density."""
    from scipy.interpolate import Akima1DInterpolator

    fine = [
        np.linspace(axis_nodes[0], axis_nodes[-1], 4097 if len(lines) == 1 else 257)
        for axis_nodes in lines
    ]
    logs = np.log(np.maximum(heights / heights.max(), 1e-30)).reshape([len(x) for x in lines])
    for axis, (coarse, fine_nodes) in enumerate(zip(lines, fine, strict=True)):
        logs = Akima1DInterpolator(coarse, logs, axis=axis)(fine_nodes)
    return fine, np.exp(np.minimum(logs, 1))


def _from_distances(nodes: np.ndarray, distances: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """For one number, P(u* <= u) = P(G(u, X) <= u), which FORM gives at each node by itself.

    So a node whose search failed costs the others no accuracy.
    """
    from scipy.interpolate import Akima1DInterpolator

    curve, inside = Akima1DInterpolator(nodes, distances), np.clip(fine, nodes[0], nodes[-1])
    slopes = curve(inside, 1)
    return np.abs(slopes) * np.exp(-((curve(inside) + slopes * (fine - inside)) ** 2) / 2)


def _points(lines: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))


def _moments(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weights = weights.ravel() / max(weights.sum(), 1e-300)
    mean = weights @ values
    return np.stack([mean, np.sqrt(weights @ (values - mean) ** 2)])


def _surface(setting: SystemWithInputs, form: str, num_lines: int) -> tuple[Surface, Any]:
    """With the calls that placing it took."""
    cut = setting.system.cut
    if not cut:
        raise UQError("The system has no loop, so there is nothing to approximate. Use propagate.")
    setting.refuse_keys()
    for part in setting.inputs.parts:
        if part.is_discrete and not num_lines:
            raise UQError(
                f"{part.names[0]!r} is discrete, which a search cannot see. Set num_lines."
            )
    linear = linearized(setting)
    factor = np.concatenate([np.asarray(linear._factors[name], float) for name in cut])
    axes, size = principal_axes(factor), len(factor)
    if axes.shape[1] < size or not axes.any():
        raise UQError(
            f"The {size} numbers of {', '.join(cut)} do not vary independently at the mean of the "
            "inputs, so they have no density. Cut elsewhere, or use one_pass."
        )
    if form == "difference" and (size > 1 or num_lines):
        raise UQError('form="difference" needs a cut of one number, and no lines. Use "source".')
    axes = np.abs(axes) if size == 1 else axes
    centre = np.concatenate([np.asarray(linear.mean[name], float).ravel() for name in cut])
    kind = np.asarray(form == "exact"), form == "difference"
    surface = Surface(setting, centre, axes, np.linalg.inv(axes), *kind)
    return surface, np.asarray(linear._calls.counts)


@analysis
def coupling_likelihood(
    system: Coupled,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    form: Literal["exact", "source", "difference"] = "exact",
    num_nodes: int | None = None,
    num_lines: int = 0,
    num_samples: int | None = None,
    intervals: Literal["uniform"] | None = None,
    on_failure: Literal["raise", "skip"] = "raise",
    progress: bool | None = None,
) -> CouplingLikelihood:
    """The density of the cut, from the likelihood L(u) that one pass returns the u it was given.

    The other variables come from passes with the cut drawn independently of the inputs, so their
    spreads and correlations are biased. Only the exact form with lines keeps that dependence.

    Args:
        form: "source" takes the density to be L(u), as Sankararaman (2012) does, which is biased
            unless the feedback is the same in every sample. "exact" multiplies by |det(I - G_u)|.
            "difference" is "source" with L from two FORM runs, 0.001 u apart.
        num_nodes: along each axis of the grid, over six first-order sds each way: 33 for one
            number and 15 for two. The grid grows where it must. More get 512 scattered nodes.
        num_lines: 0 takes L to first order, at the likeliest inputs. More integrate it exactly,
            to within sampling error, at that many times the cost.
        num_samples: draws of the other variables: 1,024 by default, or 16 with a costly discipline.

    The other arguments are those of `solve_coupled`.

    Returns:
        A `CouplingLikelihood`.

    References:
        Sankararaman and Mahadevan (2012), Likelihood-based approach to multidisciplinary analysis
        under uncertainty.
    """
    check_choice("form", form, FORMS)
    num_lines = check_count("num_lines", num_lines, 2**16, least=0)
    setting = SystemWithInputs.on_host(system, inputs, intervals, key, on_failure)
    count, system = setting.count(num_samples, 2**10), setting.system
    size = sum(system.start[name].size for name in system.cut)
    default = {1: 33, 2: 15}.get(size, 512)
    num_nodes = check_count(
        "num_nodes", default if num_nodes is None else num_nodes, 2**16, least=7
    )
    total = num_nodes ** (2 if size == 2 else 1)
    if total * max(num_lines, 1) > _MAX_CROSSINGS:
        raise UQError(f"Nodes times lines are past the limit of {_MAX_CROSSINGS:,}. Use fewer.")
    surface, calls = _surface(setting, form, num_lines)

    def scores(stream: int, length: int, width: int) -> np.ndarray:
        normal, stream_key = {"z": Normal(np.zeros(width), 1)}, jax.random.fold_in(key, stream)
        return space_filling(normal, key=stream_key, num_samples=length)["z"]

    lines = scores(1, num_lines, setting.inputs.num_coordinates) if num_lines else None
    with Progress("Likelihood", total, progress, "nodes") as bar:
        weigher = _NodeEvaluator(surface, lines, max(1, min(64, 2**13 // max(num_lines, 1))), bar)
        if size <= 2:
            grid, densities, is_closed = weigher.on_grid(size, num_nodes)
            nodes = _points(grid)
            volumes = np.full(len(nodes), (grid[0][1] - grid[0][0]) ** size)
        else:
            grid, is_closed, drawn = None, True, scores(2, num_nodes, size).astype(float)
            nodes, densities = _WIDENING * drawn, weigher.weigh(_WIDENING * drawn)
            volumes = (_WIDENING * math.sqrt(2 * math.pi)) ** size / num_nodes
            volumes = volumes * np.exp((drawn**2).sum(1) / 2)
    heights = _weights(densities).mean(1)
    if not heights.any():
        raise EvaluationError(
            f"No node has inputs at which a pass returns it.{system.explain_failure()}"
        )
    is_feeding = np.isin(np.arange(len(calls)), list(system._wiring.feeding(system.cut)))
    calls = calls + weigher.passes[0] * is_feeding + weigher.passes[1]
    masses, values = heights * volumes, surface.centre + nodes @ surface.axes.T
    notes = _diagnose(form, densities, nodes, masses, is_closed)

    x, extra = setting.draw(key, count, place=Uniform(np.zeros(3), 1))
    uniforms, distribution = extra["place"].astype(float), None
    shapes = {name: system.start[name].shape for name in system.cut}
    if grid is None:
        drawn = values[inverse_cdf_indices(np, masses, uniforms[:, 0])]
    else:
        (fine, smooth), has = _refined(grid, heights), heights > 0
        if size == 1 and form == "exact" and not num_lines and has.sum() > 2:
            smooth = _from_distances(grid[0][has], densities.distance[has].astype(float), fine[0])
        cells = (uniforms[:, 1 : size + 1] - 0.5) * [
            axis_nodes[1] - axis_nodes[0] for axis_nodes in fine
        ]
        drawn = (
            surface.centre
            + (_points(fine)[inverse_cdf_indices(np, smooth, uniforms[:, 0])] + cells)
            @ surface.axes.T
        )
        if size == 1:
            ends = values[0, 0], values[-1, 0]
            distribution = PolygonDensity(Polygon.through(smooth, *ends, len(smooth) - 1))
    held, weights, integrated = unflatten(drawn, shapes), masses[:, None], values
    if num_lines and form == "exact":
        weights = _weights(densities) * volumes[:, None]
        integrated = densities.variables.reshape(weights.size, -1).astype(float)
        shapes = setting.shapes()
        columns = unflatten(integrated[inverse_cdf_indices(np, weights, uniforms[:, 0])], shapes)
    else:
        passed, calls = setting.run_pass(x, held, progress) | held, calls + count
        columns = {name: passed[name] for name in system._reported}
    remedy = "The cut is drawn apart from the inputs, so the two may not fit together."
    works = setting.usable_rows(x | held, columns, on_failure, remedy)
    method = f"Likelihood approach, {form} form" + (f", {num_lines:,} lines" if num_lines else "")
    fields = sample_fields(method, columns, works, setting.calls(calls), notes)
    # Halving the nodes, and then the lines, shows the error of the quadrature.
    moments, halves = _moments(integrated, weights), [np.arange(len(weights))[:, None] % 2]
    if weights.shape[1] > 1:
        halves.append(np.arange(weights.shape[1])[None] < weights.shape[1] / 2)
    errors = np.sum([np.abs(_moments(integrated, weights * half) - moments) for half in halves], 0)
    for field, flat in zip(
        ("mean", "sd", "mean_error", "sd_error"), (*moments, *errors), strict=True
    ):
        fields[field] |= {name: values[()] for name, values in unflatten(flat, shapes).items()}
    return issue_warnings(
        CouplingLikelihood(
            **fields,
            form=form,
            cut=system.cut,
            nodes=values,
            density=heights / masses.sum() / abs(np.linalg.det(surface.axes)),
            integral=masses.sum(),
            _distribution=distribution,
            _matrix=np.cov(values.T, aweights=masses, ddof=0).reshape(size, size),
            _rows_of=unflatten(np.arange(size), {n: shapes[n] for n in system.cut}),
        )
    )


def _diagnose(
    form: str, densities: NodeDensity, nodes: np.ndarray, masses: np.ndarray, is_closed: bool
) -> list[tuple[Status, str]]:
    notes, shares = [], masses / masses.sum()
    # What a lost node would have held is judged by its neighbours.
    distance, is_beside = 1.0, np.zeros(len(nodes), bool)
    if nodes.shape[1] <= 2:
        distance = 1.01 * np.abs(nodes[1] - nodes[0]).max()
    for node in nodes[densities.search_failed]:
        is_beside |= np.abs(nodes - node).max(1) < distance
    if shares[is_beside].sum() > 0.01:
        text = (
            "The search failed at nodes beside likely ones, which were given no density. Unless "
            "the cut is bounded there, use solve_coupled."
        )
        notes.append((Status.NOT_CONVERGED, text))
    if not is_closed:
        text = "The density has a long tail, which is cut off. Use solve_coupled."
        notes.append((Status.HEAVY_TAIL, text))
    if (effective := 1 / (shares**2).sum()) < (3 if nodes.shape[1] <= 2 else len(nodes) / 50):
        text = f"About {effective:.0f} nodes carry all the weight. Raise num_nodes."
        notes.append((Status.TARGET_NOT_REACHED, text))
    if form == "exact" and abs(masses.sum() - 1) > 0.05:
        text = (
            f"The density integrates to {masses.sum():.3g} where it should to 1. Raise num_nodes "
            "or num_lines. If that does not help, some inputs have no solution or several."
        )
        notes.append((Status.POOR_APPROXIMATION, text))
    return notes
