"""One node of a network: its definition, and what tracing it once has shown."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import (
    Bernoulli,
    Block,
    Categorical,
    Distribution,
    Empirical,
    Integer,
    Normal,
    Uncertain,
    realize_each,
    replace_unknowns,
    unknowns_in,
)
from ..engine import needed_integers, untraceable_message
from ..errors import ModelError, UQError, suggest
from ..inputs import Belief, Fixed, Part, Whole
from ..models import FunctionModel, Model
from ..numerics import Tails, as_float, default_float
from ..runtime import is_concrete

MAX_STATES = 4096
Values = dict[str, Array]


class Spec(NamedTuple):
    """A definition. `parents` pairs each argument of a model with the node that it takes."""

    names: tuple[str, ...]
    source: Any
    parents: tuple[tuple[str, str], ...] = ()
    keys: tuple[str, ...] = ()
    """The entries to take, if the model returns a dict; or a quantity's own names."""

    def renamed(self, new: Mapping[str, str]) -> "Spec":
        parents = tuple((argument, new.get(name, name)) for argument, name in self.parents)
        names = tuple(new.get(name, name) for name in self.names)
        return Spec(names, self.source, parents, self.keys or self.names)


@dataclasses.dataclass(frozen=True)
class NodeForm:
    """What is the same about a node at every point.

    Attributes:
        blocks: those of its distribution, and then those that its model brings along.
        num_drawn: how many of the blocks are of the first sort.
        types: of each value: "f" for a float, "i" for a whole number, "b" for true or false.
        casts: likewise, for each argument as the model receives it.
        states: all possible values, if they are few and known.
    """

    blocks: tuple[Block, ...]
    num_drawn: int
    shapes: tuple[tuple[int, ...], ...]
    types: str
    casts: str
    has_density: bool
    has_atoms: bool
    is_normal: bool
    states: tuple[float, ...] | None


def constant(value: np.ndarray, kind: str) -> Fixed:
    """A fixed value of one of the `types` of a `NodeForm`."""
    return Whole(value) if kind == "i" else Fixed(np.asarray(value == 1) if kind == "b" else value)


def _unwrapped(quantity: Any) -> Any:
    while isinstance(quantity, Belief):
        quantity = quantity.about
    return quantity


def _cast(value: Array, kind: str) -> Array:
    return value if kind == "f" else value.astype(int) if kind == "i" else value == 1


class Vertex(eqx.Module):
    """A traced node. Values pass between nodes as floats, so that NaN can mark an invalid one."""

    source: Any
    names: tuple[str, ...] = eqx.field(static=True)
    parents: tuple[tuple[str, str], ...] = eqx.field(static=True)
    keys: tuple[str, ...] = eqx.field(static=True)
    form: NodeForm = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def spec(self) -> Spec:
        return Spec(self.names, self.source, self.parents, self.keys)

    @property
    def parent_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for _, name in self.parents))

    @property
    def is_random(self) -> bool:
        """Whether it has a distribution, and is not just computed."""
        return self.form.num_drawn > 0

    @property
    def is_bare_root(self) -> bool:
        """Random but without a density, as a fit is. A known value simply takes its place."""
        return self.is_random and not (self.form.has_density or self.parents or self.names[1:])

    @property
    def is_discrete(self) -> bool:
        return self.form.has_atoms or self.form.types.strip("f") != ""

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The names of its states, if they have any."""
        return self.source.output_states if isinstance(self.source, Model) else None

    @property
    def kinds(self) -> dict[str, str]:
        """By name, since a joint root may mix discrete and continuous values."""
        if not self.is_random:
            return dict.fromkeys(self.names, "deterministic" if self.parents else "fixed")
        flags = (
            [kind != "f" for kind in self.form.types] if self.names[1:] else [self.form.has_atoms]
        )
        return {
            n: "discrete" if flag else "continuous"
            for n, flag in zip(self.names, flags, strict=True)
        }

    def quantity(self, values: Mapping[str, Array], point: Sequence[Tails]) -> Any:
        """The distribution or the value, given the parents."""
        model_positions = point[self.form.num_drawn :]
        return _call(self.spec, self.form.casts, values, model_positions)

    def distribution(self, values: Mapping[str, Array], point: Sequence[Tails]) -> Distribution:
        """For a node with a density: its distribution, given its parents and its parameters."""
        quantity = _unwrapped(self.quantity(values, point))
        parameters = iter(realize_each(unknowns_in(quantity), point[1 : self.form.num_drawn]))
        return replace_unknowns(quantity, lambda _: next(parameters))

    def realize(self, values: Mapping[str, Array], point: Sequence[Tails]) -> Values:
        if self.form.is_normal:
            return {self.name: draw_normal(self.distribution(values, point), point[0].score)}
        outcome = self.quantity(values, point)
        if isinstance(outcome, Uncertain):
            outcome = outcome.realize(point[: self.form.num_drawn])
            outcome = [outcome] if len(self.names) == 1 else outcome
        return {name: as_float(x) for name, x in zip(self.names, outcome, strict=True)}


def normal_parameters(distribution: Any) -> tuple[Array, Array]:
    """The mean, and the sd or NaN. Unlike a quantile, these are visibly affine in the parents."""
    mean, sd = distribution.own_values().values()
    return mean, jnp.where(sd > 0, sd, jnp.nan)


def draw_normal(distribution: Any, score: Array) -> Array:
    mean, sd = normal_parameters(distribution)
    return mean + sd * score


def _call(
    spec: Spec, casts: str, values: Mapping[str, Array], model_positions: Sequence[Tails]
) -> Any:
    """Something uncertain, or a list with a value for each name."""
    model = spec.source
    if not isinstance(model, Model):
        return model
    pairs = zip(spec.parents, casts, strict=True)
    taken = {argument: _cast(values[name], kind) for (argument, name), kind in pairs}
    extra = model.own_inputs
    taken |= dict(zip(extra, realize_each(list(extra.values()), model_positions), strict=True))
    output = model.evaluate(taken, jnp.asarray(True))
    if isinstance(output, Mapping):
        wanted = spec.keys or spec.names
        for key in wanted:
            if key not in output and len(output) + len(wanted) > 2:
                raise UQError(
                    f"its dict has no entry {key!r}. {suggest(key, output)} Name the node after "
                    'an entry, or after several, as in Network({("u", "v"): model}).'
                )
        entries = [output[key] for key in wanted] if len(output) > 1 else list(output.values())
    else:
        entries = [output]
    if len(entries) == 1 and isinstance(entries[0], Uncertain):
        return entries[0]
    try:
        arrays = [jnp.asarray(x) for x in entries]
    except (TypeError, ValueError):
        arrays = []
    if len(arrays) != len(spec.names):
        raise UQError(
            "it must return a jaxuq distribution, a number, an array or a dict of numbers, but "
            f"returned {output!r:.80}."
        )
    return arrays


def _states(distribution: Any) -> tuple[float, ...] | None:
    if not isinstance(distribution, Distribution) or distribution.value_shape:
        return None
    states: Any = None
    if isinstance(distribution, Bernoulli):
        states = [0, 1]
    elif isinstance(distribution, Categorical | Empirical) and is_concrete(distribution.values):
        states = np.unique(distribution.values)
    elif (
        isinstance(distribution, Integer)
        and is_concrete(distribution)
        and not unknowns_in(distribution)
    ):
        states = range(
            int(distribution.parameters["low"]), int(distribution.parameters["high"]) + 1
        )
    return tuple(map(float, states)) if states is not None and len(states) <= MAX_STATES else None


def _form(spec: Spec, outcome: Any, casts: str, model_blocks: tuple[Block, ...]) -> NodeForm:
    label = "+".join(spec.names)
    drawn_blocks = outcome.blocks if isinstance(outcome, Uncertain) else ()
    if any(block.picks_key for block in (*drawn_blocks, *model_blocks)):
        raise UQError(
            "A network cannot hold a RandomKey, since evidence could not update it. Have the node "
            "return a distribution, as in lambda x: Normal(x, 2); or give the key to the model "
            "that follows the network, with Inputs(network, noise=RandomKey())."
        )
    model_blocks = tuple(dataclasses.replace(block, input=label) for block in model_blocks)
    if not isinstance(outcome, Uncertain):
        kinds = (x.dtype.kind.replace("u", "i") for x in outcome)
        shapes = tuple(x.shape for x in outcome)
        return NodeForm(model_blocks, 0, shapes, "".join(kinds), casts, False, False, False, None)
    new = dict(zip(spec.keys or spec.names, spec.names, strict=True))
    part, distribution, several = (
        Part(tuple(new), outcome),
        _unwrapped(outcome),
        len(spec.names) > 1,
    )
    drawn = tuple(
        dataclasses.replace(b, input="+".join(new.get(n, n) for n in b.input.split("+")))
        for b in part.blocks
    )
    types = "".join("i" if name in part.integer_names else "f" for name in new)
    if isinstance(outcome, Fixed) and outcome.value.dtype == bool:
        types = "b"
    shapes = distribution.named_shapes if several else None
    shapes = shapes or (outcome.value_shape[several:],) * len(new)
    has_density = isinstance(distribution, Distribution) and not several
    has_atoms = distribution.has_atoms or "i" in types
    flags = has_density, has_atoms, has_density and type(distribution) is Normal
    return NodeForm(
        drawn + model_blocks, len(drawn), shapes, types, casts, *flags, _states(distribution)
    )


class _ComparedWithText(Exception):
    pass


class _Position(int):
    """Stands in for a named state, and notices if it is compared with a name."""

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            raise _ComparedWithText(other)
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = int.__hash__


def _refuse_names(spec: Spec, shapes: Any, labels: Mapping[str, tuple[str, ...]]) -> None:
    """A state arrives as its position, so `seal == "worn"` would silently never hold."""

    def call(values: Values) -> None:
        arguments = {a: _Position(0) if n in labels else values[n] for a, n in spec.parents}
        spec.source.function(True, **arguments)

    try:
        jax.eval_shape(call, shapes)
    except _ComparedWithText as error:
        named = "; ".join(f"{name} has {list(states)}" for name, states in labels.items())
        raise ModelError(
            f"Node {spec.names[0]!r} compares a parent with {error.args[0]!r}, but a state arrives "
            f"as its position, from 0: {named}. Compare with that number, in jnp.where."
        ) from None
    except Exception:  # The real trace reports anything else.
        return


def _traced_form(spec: Spec, casts: str, shapes: Mapping[str, Any]) -> NodeForm:
    model_blocks = tuple(
        block for extra in spec.source.own_inputs.values() for block in extra.blocks
    )
    forms = []

    def call(values: Values) -> None:
        point = [Tails.below(jnp.full(block.shape, 0.5)) for block in model_blocks]
        forms.append(_form(spec, _call(spec, casts, values, point), casts, model_blocks))

    jax.eval_shape(call, shapes)
    return forms[0]


def form_now(vertex: Vertex, shapes: Mapping[str, tuple[int, ...]]) -> NodeForm:
    """Of a node that is a model, from another trace, given the shapes of its parents."""
    parents = {n: jax.ShapeDtypeStruct(shapes[n], default_float()) for n in vertex.parent_names}
    return _traced_form(vertex.spec, vertex.form.casts, parents)


def make_vertex(spec: Spec, earlier: Iterable[Vertex]) -> Vertex:
    """Trace the definition, given the nodes that come before it."""
    if not isinstance(spec.source, Model):
        form = _form(spec, spec.source, "", ())
        return Vertex(spec.source, spec.names, (), spec.keys, form)
    earlier = list(earlier)
    known = {
        name: (shape, kind)
        for vertex in earlier
        for name, shape, kind in zip(
            vertex.names, vertex.form.shapes, vertex.form.types, strict=True
        )
    }
    shapes = {
        name: jax.ShapeDtypeStruct(known[name][0], default_float()) for _, name in spec.parents
    }
    labels = {v.name: v.labels for v in earlier if v.labels and v.name in shapes}
    if labels and isinstance(spec.source, FunctionModel):
        _refuse_names(spec, shapes, labels)

    def trace(integers: tuple[str, ...]) -> NodeForm:
        casts = "".join(
            "b" if known[name][1] == "b" else "i" if argument in integers else "f"
            for argument, name in spec.parents
        )
        return _traced_form(spec, casts, shapes)

    integer_arguments = {a: np.zeros((), int) for a, name in spec.parents if known[name][1] == "i"}
    try:
        form = trace(needed_integers(trace, integer_arguments))
    except jax.errors.JAXTypeError as error:
        remedy = " To look a value up, index a jax.numpy array." if integer_arguments else ""
        raise ModelError(f"Node {spec.names[0]!r}: {untraceable_message(error)}{remedy}") from error
    except UQError as error:
        raise type(error)(f"Node {spec.names[0]!r}: {error}") from None
    return Vertex(spec.source, spec.names, spec.parents, spec.keys, form)


def with_ancestors(
    vertices: Sequence[Vertex], names: Iterable[str], *, stop: Iterable[str] = ()
) -> list[Vertex]:
    """These nodes and their ancestors, in order. Nothing is followed upward from `stop`."""
    wanted, stop, ancestors = set(names), set(stop), []
    for vertex in reversed(vertices):
        if not wanted.isdisjoint(vertex.names):
            ancestors.append(vertex)
            wanted.update(() if stop.issuperset(vertex.names) else vertex.parent_names)
    return ancestors[::-1]


def with_descendants(vertices: Sequence[Vertex], names: Iterable[str]) -> set[str]:
    """These nodes and their descendants."""
    descendants = set(names)
    for vertex in vertices:
        if not descendants.isdisjoint((*vertex.names, *vertex.parent_names)):
            descendants.update(vertex.names)
    return descendants


def names_of(vertices: Iterable[Vertex]) -> tuple[str, ...]:
    return tuple(name for vertex in vertices for name in vertex.names)


def shapes_of(vertices: Iterable[Vertex]) -> dict[str, tuple[int, ...]]:
    return {n: shape for v in vertices for n, shape in zip(v.names, v.form.shapes, strict=True)}


def split_point(vertices: Sequence[Vertex], point: Sequence[Any]) -> list[Sequence[Any]]:
    ends = itertools.accumulate((len(vertex.form.blocks) for vertex in vertices), initial=0)
    return [point[start:stop] for start, stop in itertools.pairwise(ends)]


def forward(vertices: Sequence[Vertex], point: Sequence[Tails], given: Values) -> Values:
    """Every node's value at one point of the cube. Those that are `given` keep theirs."""
    values = dict(given)
    for vertex, positions in zip(vertices, split_point(vertices, point), strict=True):
        if not all(name in given for name in vertex.names):
            values = vertex.realize(values, positions) | values
    return values
