"""Reducing a network from the top down by sensitivity (Nannapaneni 2017)."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Block
from ..engine import NUM_REPLICATES, Points, replicate_sizes
from ..errors import UQError, check_choice, check_count
from ..inference import issue_warnings
from ..kernels import brief_jit
from ..models import Arguments, Model
from ..numerics import Tails
from ..results import Cost, Result, Status, Summary, Table, attributes, format_number, jsonable
from ..runtime import Progress, check_key, host_errors
from ..sensitivity import explained_shares, make_bins
from ._drawing import check_valid, refuse_intervals
from ._vertex import Spec, Values, Vertex, constant, shapes_of, split_point, with_ancestors

NetworkT = TypeVar("NetworkT")
_MAX_LOSS = 0.1
_AUXILIARY = ".noise"


class Median(Model):
    """A node with its own coordinates held at their medians."""

    vertex: Vertex

    @property
    def definition(self) -> str:
        return "its median, given its parents"

    @property
    def arguments(self) -> Arguments:
        return Arguments(self.vertex.parent_names)

    def evaluate(self, values: Any, needed: Array) -> Array:
        point = [Tails.below(jnp.full(block.shape, 0.5)) for block in self.vertex.form.blocks]
        value = self.vertex.realize(values, point)[self.vertex.name]
        return value.astype(int) if self.vertex.form.types == "i" else value


class NetworkReduction(Result, Generic[NetworkT]):
    """What `Network.reduce` gives. Dicts hold every node that was tried, from the top down.

    A random node's own scatter about its parents is tried under the name "<node>.noise".
    """

    network: NetworkT
    """The smaller network."""
    output: str = eqx.field(static=True)
    """The node whose variance decided."""
    tried: tuple[str, ...] = eqx.field(static=True)
    """The nodes that were tried, from the top down."""
    dropped: tuple[str, ...] = eqx.field(static=True)
    """The nodes that are no longer needed."""
    _measures: Any
    fixed: dict[str, Any]
    """The value at which each weak node is held."""
    loss: Any
    """`change` for all that was fixed together."""
    loss_error: Any
    """The standard error of `loss`."""

    def _column(self, k: int) -> dict[str, Any]:
        return dict(zip(self.tried, self._measures[:, k], strict=True))

    @property
    def first(self) -> dict[str, Any]:
        """The first-order index of each node's value, which counts what it is correlated with."""
        return self._column(0)

    @property
    def first_error(self) -> dict[str, Any]:
        """The standard error of `first`."""
        return self._column(1)

    @property
    def change(self) -> dict[str, Any]:
        """The mean squared change of the output if this node alone is fixed, over its variance."""
        return self._column(2)

    def _own_warnings(self) -> Iterator[str]:
        if self._has(Status.POOR_APPROXIMATION):
            yield (
                f"Fixing these nodes together changes {self.output} by {self.loss:.0%} of its "
                'variance. Lower the threshold, and use measure="total".'
            )

    _HEADER = ("", "first order", "error", "change if fixed", "fixed at")

    def _cells(self) -> list[tuple[str, ...]]:
        held = {
            n: "median" if n.endswith(_AUXILIARY) else format_number(x)
            for n, x in self.fixed.items()
        }
        return [
            (name, *(f"{x:.4f}" for x in row), held.get(name, ""))
            for name, row in zip(self.tried, self._measures, strict=True)
        ]

    def _summary(self) -> Summary:
        notes = [f"dropped {', '.join(self.dropped)}"] if self.dropped else []
        notes += [f"loss {self.loss:.4f} ± {self.loss_error:.1g} of the variance of {self.output}"]
        return [Table(self._HEADER, self._cells()), *notes, *self._footer()]

    def _main_table(self) -> Table:
        return Table.by_column("node", attributes(self, "first first_error change"))

    def to_dict(self) -> dict[str, Any]:
        names = "output", "first", "first_error", "change", "fixed", "dropped", "loss", "loss_error"
        return jsonable({name: getattr(self, name) for name in names} | self._common())


@brief_jit
def _points(blocks: tuple[Block, ...], key: Array, length: int) -> list[Tails]:
    sizes = jnp.asarray(replicate_sizes(NUM_REPLICATES * length))
    points = Points.create(blocks, "sobol", key, sizes, length=length).chunk(jnp.uint32(0), length)
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), points)


@brief_jit
def _run(vertices: Sequence[Vertex], points: list[Tails], held: Any, is_at_median: Any) -> Values:
    """All values, and each node's own position. `held` is NaN for a node that is not fixed."""

    def one(point: list[Tails]) -> Values:
        values = {}
        for k, positions in enumerate(split_point(vertices, point)):
            positions = [
                jax.tree.map(partial(jnp.where, is_at_median[k], 0.5), Tails(x.lower, x.upper))
                for x in positions
            ]
            for name, x in vertices[k].realize(values, positions).items():
                values[name] = jnp.where(jnp.isnan(held[name]), x, held[name])
            if len(positions) == 1 and not positions[0].lower.shape:
                values[vertices[k].name + _AUXILIARY] = positions[0].lower
        return values

    return jax.vmap(one, -1)(points)


def _centre(vertex: Vertex, column: np.ndarray) -> np.ndarray:
    """The mean, or the most frequent value of a node that takes few."""
    values, counts = np.unique(column, axis=0, return_counts=True)
    is_discrete = vertex.is_discrete or len(values) <= 16
    return np.asarray(values[counts.argmax()] if is_discrete else column.mean(0))


def _reduced_specs(vertices: Sequence[Vertex], output: str, fixed: dict[str, Any]) -> list[Spec]:
    specs = []
    for vertex in with_ancestors(vertices, [output], stop=fixed):
        if vertex.name in fixed:
            specs.append(Spec(vertex.names, constant(fixed[vertex.name], vertex.form.types)))
        elif vertex.name + _AUXILIARY in fixed:
            parents = tuple((name, name) for name in vertex.parent_names)
            specs.append(Spec(vertex.names, Median(vertex), parents))
        else:
            specs.append(vertex.spec)
    return specs


def reduce(
    vertices: Sequence[Vertex],
    build: Callable[[Sequence[Spec]], NetworkT],
    output: str,
    key: Array,
    threshold: float,
    measure: str,
    num_samples: int,
    progress: bool | None,
) -> NetworkReduction[NetworkT]:
    """`Network.reduce`, for which `build` makes the smaller network from its definitions."""
    check_key(key)
    check_choice("measure", measure, ("total", "first"))
    count = check_count("num_samples", num_samples, 2**22, least=256)
    if not isinstance(threshold, float | int) or not 0 < threshold < 1:
        raise UQError(f"threshold must lie between 0 and 1, such as 0.01, but got {threshold!r}.")
    refuse_intervals(vertices, "A reduction")
    shapes = shapes_of(vertices)
    blocks = tuple(block for vertex in vertices for block in vertex.form.blocks)
    if shapes[output] or not blocks:
        raise UQError(f"{output} must be one number that varies. Add a node that sums it up.")
    length = 1 << (-(-count // NUM_REPLICATES) - 1).bit_length()
    points, count, runs = _points(blocks, key, length), NUM_REPLICATES * length, []

    def run(fixed: dict[str, Any]) -> dict[str, np.ndarray]:
        held = {n: np.full(shape, fixed.get(n, np.nan), float) for n, shape in shapes.items()}
        is_at_median = np.array([vertex.name + _AUXILIARY in fixed for vertex in vertices])
        runs.append(count)
        with host_errors():
            values = _run(vertices, points, held, is_at_median)
            return {name: np.asarray(x, float) for name, x in values.items()}

    base = run({})
    check_valid(vertices, base)
    if not (variance := base[output].var()) > 0:
        raise UQError(f"{output} does not vary, so its variance has no shares.")

    def squares(fixed: dict[str, Any]) -> np.ndarray:
        return (run(fixed)[output] - base[output]) ** 2 / variance

    fixed, measures, needed = {}, {}, {output}

    def is_weak(name: str, value: Any) -> bool:
        change = squares({name: value}).mean()
        first, error = change, np.nan  # An array, or several coordinates, cannot be binned.
        if name in base and base[name].ndim == 1:
            bins = make_bins(base[name][None], min(round(count ** (1 / 3)), 48))
            first, error = explained_shares(bins, base[output] - base[output].mean())["first"]
        measures[name] = first, error, change
        if first < threshold and (measure == "first" or change < threshold):
            fixed[name] = value
        return name in fixed

    with Progress("reduce", len(vertices), progress, "nodes") as bar:
        for done, vertex in enumerate(reversed(vertices)):
            name = vertex.name
            if needed.isdisjoint(vertex.names):
                continue
            is_free = len(vertex.names) == 1 and np.ptp(base[name], axis=0).any()
            if is_free and name != output and is_weak(name, _centre(vertex, base[name])):
                continue
            if is_free and vertex.parents and vertex.form.blocks:
                is_weak(name + _AUXILIARY, np.asarray(0.5))
            needed.update(vertex.parent_names)
            bar.update(done + 1)
    squared_changes, specs = squares(fixed), _reduced_specs(vertices, output, fixed)
    kept = {name for spec in specs for name in spec.names}
    is_poor = not squared_changes.mean() <= max(_MAX_LOSS, threshold)
    result = NetworkReduction(
        np.asarray(is_poor * int(Status.POOR_APPROXIMATION), np.int32),  # pyright: ignore
        Cost(np.array(runs), np.zeros(1, int)),  # pyright: ignore
        build(specs),
        output,
        tuple(measures),
        tuple(name for name in shapes if name not in kept),
        np.array(list(measures.values()), float).reshape(-1, 3),
        fixed,
        squared_changes.mean(),
        squared_changes.std() / np.sqrt(count),
    )
    return issue_warnings(result)
