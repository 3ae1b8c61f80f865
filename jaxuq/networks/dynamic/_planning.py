"""Choosing a filter, and refusing one whose assumptions the network does not meet."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import UQError, check_choice, check_count
from ...numerics import default_float
from .._affine import AFFINE, degrees
from .._vertex import shapes_of, with_descendants
from .._wiring import as_names
from ._filtering import first_map, later_map, split_first, split_later
from ._slices import STEP, Slices, slots_of
from ._state import MAX_PARTICLES, FilterPlan, size_of

METHODS = ("auto", "kalman", "extended", "unscented", "sis", "sir", "rao_blackwell")
_MAX_NORMAL = 512


def _shaped(shapes: dict[str, Any]) -> dict[str, Any]:
    return {name: jax.ShapeDtypeStruct(shape, default_float()) for name, shape in shapes.items()}


def _obstacle(slices: Slices, plan: FilterPlan) -> str:
    """Why the plan's normal nodes are not fit for it, as a clause; empty if they are."""
    (early, first), (sampled, later) = split_first(slices, plan), split_later(slices, plan)
    for vertex in (*first, *later):
        if vertex.form.has_atoms or any(block.picks_draw for block in vertex.form.blocks):
            return f"{vertex.name!r} takes separate values"
    state = dict(zip(plan.names, plan.shapes, strict=True))
    size = size_of(state[name] for name in plan.linear)
    if size > _MAX_NORMAL:
        return f"the state has {size:,} numbers, past the limit of {_MAX_NORMAL}"
    if plan.method in ("extended", "unscented"):
        return ""
    given = {STEP: (), **{name: np.shape(x) for name, x in slices.defaults.items()}}

    def at_start(u: Any, known: Any) -> Any:
        return first_map(slices, plan, known)[0](u)

    def afterwards(u: Any, linear_state: Any, known: Any) -> Any:
        return later_map(
            slices, plan, linear_state, jnp.eye(size), slices.context(linear_state, known)
        )[0](u)

    sizes = (
        size_of(block.shape for block in slots_of(first).values()),
        size + size_of(block.shape for block in slots_of(later, "aleatory").values()),
    )
    us = [jax.ShapeDtypeStruct((n,), default_float()) for n in sizes]
    for node_degrees in (
        degrees(at_start, us[0], _shaped(shapes_of(early))),
        degrees(afterwards, us[1], _shaped(state), _shaped(shapes_of(sampled) | given)),
    ):
        for vertex in (*first, *later):
            for name in (name for name in vertex.names if node_degrees.get(name, 0) > AFFINE):
                return f"{name!r} is not linear and normal"
    return ""


def _linear(slices: Slices, given: Any) -> tuple[str, ...]:
    """These nodes, and the rest of the state that follows from them."""
    linear = set(as_names(given, "linear"))
    for name in linear or [None]:
        check_choice("linear", name, slices.state)
    for _ in slices.state:
        linear = (slices.influenced(linear) | with_descendants(slices.first, linear)) & set(
            slices.state
        )
    return tuple(name for name in slices.state if name in linear)


def make_plan(
    slices: Slices,
    method: str = "auto",
    num_particles: int = 10_000,
    linear: Collection[str] = (),
    resample_below: float = 0.5,
    jitter: float | None = None,
) -> FilterPlan:
    check_choice("method", method, METHODS)
    count = check_count("num_particles", num_particles, MAX_PARTICLES, least=2)
    if not isinstance(resample_below, float | int) or not 0 < resample_below <= 1:
        raise UQError(f"resample_below must be above 0 and at most 1, but got {resample_below!r}.")
    if jitter is not None and not (isinstance(jitter, float | int) and 0 <= jitter <= 1):
        raise UQError(f"jitter must lie between 0 and 1, but got {jitter!r}.")
    if linear and method not in ("auto", "rao_blackwell"):
        raise UQError('linear is for method="rao_blackwell".')
    if method == "rao_blackwell" and not linear:
        raise UQError('Name the nodes that are linear given the others, as in linear=["x"].')
    shapes = shapes_of(slices.first)
    form = slices.state, tuple(shapes[name] for name in slices.state)
    particles = count, float(resample_below) * (method != "sis"), jitter, *form
    if linear:
        plan = FilterPlan("rao_blackwell", *particles, _linear(slices, linear), slices.hidden)
    elif method in ("sis", "sir"):
        return FilterPlan(method, *particles, (), slices.hidden)
    else:
        name = "kalman" if method == "auto" else method
        plan = FilterPlan(name, 1, 0.0, 0.0, *form, slices.state, slices.hidden)
    if not (obstacle := _obstacle(slices, plan)):
        return plan
    if method == "auto" and not linear:
        return FilterPlan("sir", *particles, (), slices.hidden)
    is_nonlinear = plan.method == "kalman" and "linear" in obstacle
    others = '"extended", "unscented" or ' if is_nonlinear else ""
    raise UQError(f'The {plan.method} filter does not apply: {obstacle}. Use {others}"sir".')


def check_readable(slices: Slices, plan: FilterPlan, names: Collection[str]) -> None:
    for vertex in split_later(slices, plan)[0]:
        for name in vertex.names:
            if name in names and not vertex.form.has_density:
                raise UQError(
                    f"{name!r} has no density, so no particle can match its readings. Add a node "
                    f"for the sensor, as in lambda {name}: Normal({name}, 0.1), and read that."
                )
