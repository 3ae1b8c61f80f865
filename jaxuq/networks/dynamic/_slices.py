"""The two time slices of a dynamic network: the first, and the one that repeats."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...distributions import Block, Normal, as_number
from ...engine import materialized, seed_of, threefry
from ...errors import UQError
from ...inputs import Fixed, epistemic
from ...numerics import Tails, as_float, normal_logpdf
from .._drawing import refuse_intervals
from .._edits import read_again
from .._vertex import (
    Spec,
    Values,
    Vertex,
    constant,
    forward,
    make_vertex,
    names_of,
    normal_parameters,
    shapes_of,
    with_descendants,
)
from .._wiring import Graph, as_names, build, specs_from
from ..updating._terms import Slot

PREVIOUS, STEP = "previous_", "step"
Noise = dict[Slot, Tails]


def belief_name(vertex: Vertex, block_index: int) -> str:
    """The hidden static node that holds the score of a belief inside the repeating slice."""
    return f"{vertex.name}.{vertex.form.blocks[block_index].source}.{block_index}"


def slots_of(vertices: Sequence[Vertex], kind: str | None = None) -> dict[Slot, Block]:
    return {
        (vertex.name, k): block
        for vertex in vertices
        for k, block in enumerate(vertex.form.blocks)
        if kind in (None, block.kind)
    }


def words(key: Array, stream: int, step: Array, shape: tuple[int, ...]) -> Array:
    """Random words that depend on the key, the stream and the step alone."""
    size = math.prod(shape)
    seed, counters = seed_of(key, stream), step.astype(np.uint32)
    return materialized(
        step, lambda: threefry(seed, lax.iota(np.uint32, size), counters)[0]
    ).reshape(shape)


def noise_for(
    slots: Mapping[Slot, Block], key: Array, step: Array, count: int, first: int
) -> Noise:
    """Coordinates for `count` particles, from the streams that start at `first`.

    They have 32 bits in any precision, which reach 6.3 sds and cost half as much.
    """
    noise = {}
    for stream, (slot, block) in enumerate(slots.items(), first):
        tails = Tails.from_words(words(key, stream, step, (count, *block.shape)))
        score = materialized(step, lambda t=tails: t.score) if block.wants_score else tails.score
        noise[slot] = Tails(as_float(tails.lower), as_float(tails.upper), as_float(score))
    return noise


class Slices(eqx.Module):
    """`state` names what passes from step to step: the `carried` nodes, then the static ones."""

    first: tuple[Vertex, ...]
    later: tuple[Vertex, ...]
    defaults: dict[str, Any]
    """For each control, its value; NaN if it must be given."""
    carried: tuple[str, ...] = eqx.field(static=True)
    static: tuple[str, ...] = eqx.field(static=True)
    constants: tuple[str, ...] = eqx.field(static=True)
    hidden: tuple[str, ...] = eqx.field(static=True)

    @property
    def state(self) -> tuple[str, ...]:
        return self.carried + self.static

    def current(self) -> "Slices":
        """With its functions as they are now, traced once for all kernels of a run."""
        first, changed = read_again(self.first)
        outside = {name: np.shape(x) for name, x in self.defaults.items()} | {STEP: ()}
        for name, shape in shapes_of(first).items():
            outside |= {name: shape, PREVIOUS + name: shape}
        later, also_changed = read_again(self.later, outside)
        if changed := [*changed, *also_changed]:
            raise UQError(
                f"Node {changed[0]!r} no longer has the family, the shape or the states that it "
                "had when this DynamicNetwork was made, or it fails. Make the network again."
            )
        return dataclasses.replace(self, first=first, later=later)

    def influenced(self, names: Collection[str]) -> set[str]:
        """These nodes of the state, and all that they lead to at any later step."""
        reached, before = set(names), None
        while reached != before:
            before = set(reached)
            seeds = {PREVIOUS + n if n in self.carried else n for n in reached & set(self.state)}
            slots = slots_of(self.later, "epistemic")
            owners = {vertex.name: vertex for vertex in self.later}
            seeds |= {name for name, k in slots if belief_name(owners[name], k) in reached}
            reached |= with_descendants(self.later, seeds) & set(names_of(self.later))
        return reached

    def constant_values(self) -> Values:
        needed = [vertex for vertex in self.first if not self._varies(vertex)]
        values = forward(needed, [], {})
        return {name: values[name] for name in self.constants}

    def _varies(self, vertex: Vertex) -> bool:
        return vertex.name in with_descendants(
            self.first, (v.name for v in self.first if v.form.blocks)
        )

    def start(
        self, noise: Noise, given: Values, vertices: Sequence[Vertex] | None = None
    ) -> Values:
        vertices = self.first if vertices is None else vertices
        return forward(vertices, [noise[slot] for slot in slots_of(vertices)], given)

    def context(self, state: Values, given: Values) -> Values:
        """What the repeating slice may take from outside it."""
        renamed = {
            PREVIOUS + name if name in self.carried else name: x for name, x in state.items()
        }
        return self.constant_values() | renamed | given

    def advance(
        self, vertices: Sequence[Vertex], context: Values, noise: Noise, readings: Values
    ) -> tuple[Values, Array]:
        """The values of one step, and the log likelihood of the readings, of which NaN is lost."""
        values, total = dict(context), as_float(0)
        for vertex in vertices:
            point = [
                noise[vertex.name, k]
                if block.kind == "aleatory"
                else Tails.from_score(values[belief_name(vertex, k)])
                for k, block in enumerate(vertex.form.blocks)
            ]
            drawn = vertex.realize(values, point)
            if vertex.name in readings:
                distribution, is_missing = (
                    vertex.distribution(values, point),
                    jnp.isnan(readings[vertex.name]),
                )
                y = jnp.where(is_missing, 0, readings[vertex.name])
                if vertex.form.is_normal:
                    mean, sd = normal_parameters(distribution)
                    logs = normal_logpdf((y - mean) / sd) - jnp.log(sd)
                else:
                    logs = jnp.where(distribution.is_valid(), distribution.log_density(y), jnp.nan)
                total += jnp.where(is_missing, 0, logs).sum()
                drawn = {vertex.name: jnp.where(is_missing, drawn[vertex.name], y)}
            values |= drawn
        return values, total

    def simulate(self, state: Values, given: Values, key: Array, step: Array) -> Values:
        """One step without readings, for states along a first axis."""
        count = len(next(iter(state.values())))
        noise = noise_for(slots_of(self.later, "aleatory"), key, step, count, 2**16)

        def one(particle: Values, noise: Noise) -> Values:
            return self.advance(self.later, self.context(particle, given), noise, {})[0]

        return jax.vmap(one)(state, noise)


def _defaults(controls: Any) -> dict[str, Any]:
    if not isinstance(controls, Mapping):
        controls = dict.fromkeys(as_names(controls, "controls"), np.nan)
    return {name: as_number(x, f"The control {name}") for name, x in controls.items()}


def make_slices(first: tuple[Vertex, ...], transition: Any, controls: Any) -> Slices:
    defaults, known = _defaults(controls), {}
    for vertex in first:
        for name, shape, kind in zip(
            vertex.names, vertex.form.shapes, vertex.form.types, strict=True
        ):
            is_integer = isinstance(vertex.source, Fixed) and isinstance(
                vertex.source.value, np.ndarray
            )
            is_integer = is_integer and kind == "f" and not np.any(vertex.source.value % 1)
            known[name] = constant(np.zeros(shape), "i" if is_integer else kind)
    outside = {PREVIOUS + name: placeholder for name, placeholder in known.items()}
    outside |= {name: Fixed(np.zeros(x.shape)) for name, x in defaults.items()}
    outside[STEP] = constant(np.zeros(()), "i")
    specs = specs_from(transition, {}, {*outside, *known})
    if isinstance(transition, Graph):
        specs = [spec for spec in specs if spec.parents or not outside.keys() >= set(spec.names)]
    defined = {name for spec in specs for name in spec.names}
    if reserved := (defined & outside.keys()) | (known.keys() & {STEP, *defaults}):
        raise UQError(
            f"{min(reserved)!r} is a control, the step or a previous value. Rename the node."
        )
    taken = {name for spec in specs for _, name in spec.parents}
    for name in sorted(
        n.removeprefix(PREVIOUS) for n in taken - defined - known.keys() if n.startswith(PREVIOUS)
    ):
        if name not in known or name not in defined:
            where = (
                "the transition. Take a static node by its name"
                if name in known
                else "the initial network. Give it a first value"
            )
            raise UQError(f"{PREVIOUS}{name} is taken, but {name!r} is not in {where}.")
    outside |= {name: value for name, value in known.items() if name not in defined}
    built = build([*(Spec((name,), value) for name, value in outside.items()), *specs])
    later = tuple(vertex for vertex in built if vertex.name in defined)
    if not later:
        raise UQError("The transition needs a node, as in {'x': lambda previous_x: ...}.")
    refuse_intervals((*first, *later), "A dynamic network")
    for vertex in later:
        for name, shape in zip(vertex.names, vertex.form.shapes, strict=True):
            if name in known and shape != known[name].value_shape:
                raise UQError(
                    f"{name!r} starts with the shape {known[name].value_shape}, but has {shape}."
                )
    hidden = tuple(
        make_vertex(Spec((belief_name(v, k),), epistemic(Normal(np.zeros(b.shape), 1))), ())
        for v in later
        for k, b in enumerate(v.form.blocks)
        if b.kind == "epistemic"
    )
    first = (*first, *hidden)
    varying = with_descendants(first, (vertex.name for vertex in first if vertex.form.blocks))
    others = [name for name in names_of(first) if name not in defined]
    carried = tuple(name for name in known if name in defined)
    static = tuple(name for name in others if name in varying)
    if not carried + static:
        raise UQError("Nothing passes from step to step. Give the initial network a state.")
    constants = tuple(name for name in others if name not in varying)
    return Slices(first, later, defaults, carried, static, constants, names_of(hidden))
