"""A plant, a filter and a controller that talk over links which lose messages."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...distributions import as_number
from ...engine import check_names
from ...errors import UQError, check_choice, check_count
from ...inference import check_options, issue_warnings
from ...kernels import hot_jit
from ...models import Model, as_model, taken_by
from ...numerics import Tails, as_float
from ...results import Cost, Status, Summary, jsonable
from ...runtime import (
    Progress,
    check_key,
    host_errors,
    host_or_traced,
    is_eager,
    map_batches,
)
from .._vertex import Values, names_of, shapes_of
from .._wiring import as_names, check_node
from ._dynamic import DynamicNetwork
from ._filtering import filter_step, first_state
from ._life import margins, read_limit, shown_names
from ._links import Link, as_chance
from ._planning import check_readable, make_plan
from ._slices import STEP, Slices, noise_for, slots_of, words
from ._state import FilterPlan
from ._stepping import MAX_STEPS, read_controls
from ._track import NetworkTrack

_MAX_CELLS = 2**28
_CHUNK = 2**15
_FLAGS = ("sensed", "actuated")


class Channel(eqx.Module):
    """Works with the probability `chance`, provided that these `nodes` of the plant are not 0."""

    chance: Any
    nodes: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, plant: Slices, given: Any, what: str) -> "Channel":
        parts = list(given) if isinstance(given, list | tuple) else [given]
        nodes = tuple(part for part in parts if isinstance(part, str))
        for name in nodes:
            check_choice(what, name, shown_names(plant))
        chances = (
            x.probability if isinstance(x, Link) else as_chance(x, what)
            for x in parts
            if not isinstance(x, str)
        )
        return cls(math.prod(chances, start=np.ones(())), nodes)

    def works(self, values: Values, position: Tails) -> Array:
        is_working = position.upper > 1 - as_float(self.chance)
        for name in self.nodes:
            is_working &= jnp.all(values[name] != 0)
        return is_working & (self.chance > 0)


class LoopHistories(NetworkTrack):
    """What `ClosedLoop.simulate` gives."""

    _holds: Any
    _num_thin: Any

    @property
    def values(self) -> dict[str, Any]:
        """Each node, each action in force, and whether the messages were "sensed" and "actuated".

        All are shaped (history, step, ...).
        """
        return {name: self._kept[name].swapaxes(0, 1) for name in self.names}

    def _mean_over_histories(self, at_every_step: bool) -> tuple[Any, Any]:
        if self._holds is None:
            raise UQError("This needs a limit. Simulate with limit=, a margin of the nodes.")
        each = self._holds.all(1) if at_every_step else self._holds.mean(1)
        return each.mean(), each.std() / math.sqrt(max(len(each) - 1, 1))

    @property
    def reliability(self) -> Any:
        """The share of the histories whose limit is above 0 at every step."""
        return self._mean_over_histories(True)[0]

    @property
    def reliability_error(self) -> Any:
        """The standard error of `reliability`, which is never below the share of one history."""
        xp, error = host_or_traced(self._mean_over_histories(True)[1])
        return xp.maximum(error, 1 / len(self._holds))

    @property
    def availability(self) -> Any:
        """The share of all steps at which the limit is above 0."""
        return self._mean_over_histories(False)[0]

    @property
    def availability_error(self) -> Any:
        """The standard error of `availability`."""
        return self._mean_over_histories(False)[1]

    def _run_warnings(self) -> Iterator[str]:
        if self._has(Status.FAILED_EVALUATIONS):
            yield (
                f"{self.num_failed:,} histories reached NaN, and count as failing there. Mend the "
                "plant, the estimator or the controller."
            )
        if self._has(Status.NOT_CONVERGED):
            yield (
                f"The estimator's particles collapsed in {int(self._num_thin):,} histories, which "
                "count as they ran. Raise num_particles, or widen the estimator's noise."
            )

    def _shares(self) -> dict[str, Any]:
        names = () if self._holds is None else ("reliability", "availability")
        return {n + end: getattr(self, n + end) for n in names for end in ("", "_error")}

    def _summary(self) -> Summary:
        shares = self._shares()
        notes = [f"{n} {x:.4f} ± {shares[n + '_error']:.2g}" for n, x in list(shares.items())[::2]]
        return [*self._lines(), *notes, *self._footer()]

    def to_dict(self) -> dict[str, Any]:
        return jsonable(self._shares()) | super().to_dict()


class ClosedLoop(eqx.Module):
    """After each step of the plant: sense, filter, decide and actuate.

    If either message is lost, the last action stays in force.

    Args:
        plant: the true system, among whose controls are the actions.
        controller: a function that returns a dict of the next actions. By name it may take the
            readings, the actions in force, the other controls and the `step` that are to come,
            and `belief`, the estimator's `FilterState`.
        start: each action during the first step.
        readings: the nodes of the plant that the sensors send.
        sensing: what the readings need to arrive: a `Link`, a probability such as that of a
            resource, or the name of a node of the plant that is 0 on failure. A list needs all.
        actuation: likewise for the action.
        estimator: the network that filters the readings. It need not be the plant's.
        **options: of the estimator's filter, as in `DynamicNetwork.start` but for `key`. Each
            history runs its own filter, so `num_particles` is 1,000 by default.
    """

    _plant: Slices
    _controller: Model
    start: dict[str, Any]
    """Each action during the first step."""
    _sensing: Channel
    _actuation: Channel
    _estimator: Slices | None
    readings: tuple[str, ...] = eqx.field(static=True)
    """The nodes of the plant that the sensors send."""
    _plan: FilterPlan | None = eqx.field(static=True)

    def __init__(
        self,
        plant: DynamicNetwork,
        controller: Any,
        *,
        start: Mapping[str, Any],
        readings: Sequence[str],
        sensing: Any = (),
        actuation: Any = (),
        estimator: DynamicNetwork | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(plant, DynamicNetwork) or not isinstance(
            estimator, DynamicNetwork | None
        ):
            raise UQError("The plant, and the estimator if there is one, must be DynamicNetworks.")
        check_options(options, DynamicNetwork.start, but=["key"])
        if options and estimator is None:
            raise UQError(f"Only an estimator takes {', '.join(options)}. Give estimator= too.")
        slices = self._plant = plant._slices
        if not isinstance(start, Mapping) or not start:
            raise UQError('start must give the first actions, as in {"valve": 0}.')
        read_controls({n: x for n, x in slices.defaults.items() if n in start}, start, 0)
        self.start = {name: as_number(x, name) for name, x in start.items()}
        self.readings, self._controller = as_names(readings, "readings"), as_model(controller)
        self._sensing, self._actuation = (
            Channel.of(slices, sensing, "sensing"),
            Channel.of(slices, actuation, "actuation"),
        )
        for name in self.readings:
            check_node(name, slices.later, "readings")
        nodes = {*names_of(slices.first + slices.later), *slices.defaults}
        if reserved := nodes & {*_FLAGS, "belief"}:
            raise UQError(
                f"A closed loop has its own {min(reserved)!r}. Rename that node or control."
            )
        offered = (*self.readings, *slices.defaults, STEP)
        offered = offered if estimator is None else (*offered, "belief")
        check_names(self._controller.arguments, offered, offered)
        self._estimator = None if estimator is None else estimator._slices
        self._plan = (
            None
            if estimator is None
            else make_plan(estimator._slices, **{"num_particles": 1000, **options})
        )
        if self._estimator is not None and self._plan is not None:
            shapes = shapes_of(self._estimator.later)
            for name in self.readings:
                if shapes.get(name) != shapes_of(slices.later)[name]:
                    raise UQError(
                        f"The estimator needs a node {name!r} of the same shape as the plant's."
                    )
            check_readable(self._estimator, self._plan, self.readings)
            read_controls(
                {n: x for n, x in self._estimator.defaults.items() if n not in slices.defaults},
                {},
                1,
            )

    def _decide(self, offered: dict[str, Any], actions: Values) -> Values:
        taken = taken_by(self._controller, offered)
        decided: Any = self._controller.evaluate(taken, jnp.asarray(True))
        decided = (
            decided
            if isinstance(decided, Mapping) or len(actions) > 1
            else dict.fromkeys(actions, decided)
        )
        wanted = {name: x.shape for name, x in actions.items()}
        if (
            not isinstance(decided, Mapping)
            or {n: jnp.shape(x) for n, x in decided.items()} != wanted
        ):
            raise UQError(f"The controller must return a dict with these shapes: {wanted}.")
        return {name: as_float(decided[name]) for name in actions}

    def _history(self, key: Array, controls: Values, count: int) -> tuple[Values, Array]:
        (plant_key, link_key, filter_key), plant, zero = (
            jax.random.split(key, 3),
            self._plant,
            jnp.int32(0),
        )
        noise = noise_for(slots_of(plant.first), plant_key, zero, 1, 0)
        first = jax.vmap(lambda plant_noise, _: plant.start(plant_noise, {}))(noise, jnp.zeros(1))
        belief = None
        if self._estimator is not None and self._plan is not None:
            belief = first_state(self._estimator, self._plan, filter_key, zero)

        def one(carry: Any, step: Array) -> Any:
            state, actions, belief = carry
            now, coming = (
                {n: x[k] for n, x in controls.items()}
                for k in (step - 1, jnp.minimum(step, count - 1))
            )
            after = plant.simulate(state, now | actions | {STEP: as_float(step)}, plant_key, step)
            values = {name: x[0] for name, x in after.items()}
            there, back = map(Tails.from_words, words(link_key, 0, step, (2,)))
            sensed = self._sensing.works(values, there)
            actuated = sensed & self._actuation.works(values, back)
            readings = {name: values[name] for name in self.readings}
            offered = readings | coming | actions | {STEP: as_float(step + 1)}
            if self._estimator is not None:
                seen = {name: jnp.where(sensed, x, jnp.nan) for name, x in readings.items()}
                known = {
                    n: as_float((now | actions).get(n, x))
                    for n, x in self._estimator.defaults.items()
                }
                belief = offered["belief"] = filter_step(self._estimator, belief, (seen, known))[0]
            chosen = self._decide(offered, actions)
            chosen = {name: jnp.where(actuated, chosen[name], x) for name, x in actions.items()}
            flags = dict(zip(_FLAGS, map(as_float, (sensed, actuated)), strict=True))
            return ({name: after[name] for name in state}, chosen, belief), values | flags

        carry = {n: first[n] for n in plant.state}, jax.tree.map(as_float, self.start), belief
        (*_, belief), values = lax.scan(one, carry, jnp.arange(1, count + 1, dtype=np.int32))
        return values, zero if belief is None else belief.status

    def simulate(
        self,
        *,
        key: Array,
        num_steps: int,
        num_histories: int = 1000,
        controls: Mapping[str, Any] | None = None,
        limit: Any = None,
        progress: bool | None = None,
    ) -> LoopHistories:
        """Independent histories, side by side. Each draws its own plant, beliefs included.

        Args:
            key: a JAX key.
            num_steps: of each history.
            num_histories: how many.
            controls: those that are not actions: one value, or one for each step.
            limit: a function of the nodes by name, which is 0 or less at a step that fails.
            progress: show a bar. By default one appears in a terminal after two seconds.
        """
        check_key(key)
        length, count = (
            check_count("num_steps", num_steps, MAX_STEPS),
            check_count("num_histories", num_histories, 2**24),
        )
        names = (*shown_names(self._plant), *self.start, *_FLAGS)
        width = sum(map(math.prod, shapes_of(self._plant.first + self._plant.later).values()))
        check_count("The number of values in all histories", length * count * width, _MAX_CELLS)
        others = {name: x for name, x in self._plant.defaults.items() if name not in self.start}
        model = None if limit is None else read_limit(self._plant, limit)
        now = copy.copy(self)
        object.__setattr__(now, "_plant", self._plant.current())
        object.__setattr__(now, "_estimator", self._estimator and self._estimator.current())
        fixed = now, model, key, read_controls(others, controls, length), length, names
        if is_eager():
            size = min(count, max(_CHUNK // (self._plan.count if self._plan else 8), 1))
            with Progress("simulate", count, progress, "histories") as bar, host_errors():
                histories = map_batches(
                    lambda batch: _histories(*fixed, batch.rows), count, size, bar
                )
        else:
            histories = _histories(*fixed, jnp.arange(count))
        xp, (values, holds, statuses) = host_or_traced(histories)
        is_broken = xp.stack([xp.isnan(x).reshape(count, -1).any(1) for x in values.values()]).any(
            0
        )
        num_thin = (statuses & int(Status.NOT_CONVERGED) > 0).sum()
        status = is_broken.any() * int(Status.FAILED_EVALUATIONS) | (num_thin > count / 20) * int(
            Status.NOT_CONVERGED
        )
        result = LoopHistories(
            xp.asarray(status, np.int32),
            Cost(xp.array([count]), is_broken.sum(keepdims=True), length),
            names,
            np.arange(1, length + 1),
            {name: x.mean(0) for name, x in values.items()},
            {name: x.std(0) for name, x in values.items()},
            {name: x.swapaxes(0, 1) for name, x in values.items()},
            np.ones((1, count)),
            holds,
            num_thin,
        )
        return issue_warnings(result)


@hot_jit
def _histories(
    loop: ClosedLoop,
    limit: Model | None,
    key: Array,
    controls: Any,
    length: int,
    names: Any,
    numbers: Any,
) -> Any:
    def one(number: Array) -> Any:
        control_values = jax.tree.map(as_float, controls)
        values, status = loop._history(jax.random.fold_in(key, number), control_values, length)
        holds = None if limit is None else margins(limit, values) > 0
        return {name: values[name] for name in names}, holds, status

    return jax.vmap(one)(numbers)
