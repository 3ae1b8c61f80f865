"""Tests that could be bought, and the unknowns that they share with the system."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..calibration import Noise
from ..distributions import as_number
from ..engine import Problem, make_problem, taking_leaves
from ..errors import UQError, caution, check_count
from ..inputs import Inputs, as_inputs
from ..models import Model, as_model
from ..numerics import Tails, as_float
from ._statistics import number
from ._test_likelihoods import MixtureLikelihood, NormalLikelihood, likelihood_of
from ._views import View, find_output, select_inputs

MAX_COUNT = 1024
_MAX_ELEMENTS = 256
_MAX_CORRELATED = 16


class PlannedTest:
    """A kind of test that could be bought any number of times, for `plan_tests`.

    Args:
        measures: a model of the reading, which takes inputs by name; or the name of an input, or
            of an output of the system.
        cost: of one test.
        noise: the sd of the measurement, or `Noise(sd, relative=)` with numbers. It may be 0 if
            the reading varies between specimens.
        inputs: this test's own, such as its load. They replace any of the same name.
        output: the one that is read, if the model returns a dict.
        max_count: the most that can be had.
    """

    def __init__(
        self,
        measures: Any,
        *,
        cost: float,
        noise: Any = 0.0,
        inputs: Inputs | Mapping[str, Any] | None = None,
        output: str | None = None,
        max_count: int | None = None,
    ) -> None:
        if not number(cost, "cost") > 0:
            raise UQError(f"cost must be positive, but got {cost!r}.")
        noise = noise if isinstance(noise, Noise) else Noise(noise)
        self.sd, self.relative = (
            as_number(0.0 if x is None else x, "A planned test's noise")
            for x in (noise.sd, noise.relative)
        )
        if noise.length is not None or not all(
            np.all((x >= 0) & (x < np.inf)) for x in (self.sd, self.relative)
        ):
            raise UQError("A planned test's noise must be finite, not negative and not correlated.")
        if isinstance(measures, str) and output is not None:
            raise UQError("measures already names what is read, so leave out output.")
        self.measures, self.cost, self.output = measures, float(cost), output
        self.inputs = as_inputs(inputs or {})
        self.max_count = (
            None if max_count is None else check_count("max_count", max_count, MAX_COUNT, least=0)
        )

    def __repr__(self) -> str:
        return (
            f"PlannedTest({getattr(self.measures, '__name__', self.measures)}, cost={self.cost:g})"
        )


class ReadingModel(eqx.Module):
    """The system or one test, as a function of the normal scores of all unknowns.

    Attributes:
        starts: for each block, its first score among the unknowns or, if it varies, the specimen's.
    """

    problem: Problem
    starts: tuple[int, ...] = eqx.field(static=True)
    sd: Any = 0.0
    relative: Any = 0.0

    @property
    def num_varying(self) -> int:
        return sum(b.size for b in self.problem.inputs.blocks if b.kind == "aleatory")

    def point(self, unknowns: Array, specimen: Array) -> list[Tails]:
        point = []
        for block, start in zip(self.problem.inputs.blocks, self.starts, strict=True):
            scores = specimen if block.kind == "aleatory" else unknowns
            point.append(Tails.from_score(scores[start : start + block.size].reshape(block.shape)))
        return point

    def readings(self, unknowns: Array, specimens: Array) -> Array:
        """Shaped (specimen, element). If nothing varies, there is one specimen."""

        def one(specimen: Array) -> Array:
            values = self.problem.inputs.realize(self.point(unknowns, specimen))
            return self.problem.outputs(*values, jnp.asarray(True))

        return jax.vmap(one)(specimens if self.num_varying else specimens[:1])

    def _noise(self, readings: Array) -> Array:
        return jnp.hypot(as_float(self.sd), as_float(self.relative) * readings)

    def likelihood(self, unknowns: Array, specimens: Array) -> NormalLikelihood | MixtureLikelihood:
        readings = self.readings(unknowns, specimens)
        return likelihood_of(readings, self._noise(readings))

    @property
    def num_scores(self) -> int:
        return self.num_varying + self.problem.layout.size

    def simulate(self, unknowns: Array, scores: Array) -> Array:
        """Tests (test, element) from their `num_scores` each: the specimen's and the noise's.

        They come from the model, not from `likelihood`, whose roughness would pass for information.
        """
        readings = self.readings(unknowns, scores[:, : self.num_varying])
        return readings + self._noise(readings) * scores[:, self.num_varying :]


@dataclasses.dataclass
class Unknowns:
    """Gives each epistemic block its scores. A part with one owner and name has them once."""

    first_scores: dict[Any, int] = dataclasses.field(default_factory=dict)
    size: int = 0

    def starts(self, problem: Problem, owners: Mapping[str, Any]) -> tuple[int, ...]:
        starts, varying = [], 0
        for part in problem.inputs.parts:
            for k, block in enumerate(part.blocks):
                label = owners.get(part.names[0]), part.names, k
                if block.kind == "aleatory":
                    starts.append(varying)
                    varying += block.size
                    continue
                if label not in self.first_scores:
                    self.first_scores[label], self.size = self.size, self.size + block.size
                starts.append(self.first_scores[label])
        return tuple(starts)


def _problem(model: Model, inputs: Inputs, name: str | None, what: str, intervals: Any) -> Problem:
    """Of the one output or input of this `name`, with only the inputs that it needs."""
    if model.is_costly:
        raise UQError(f"{what}: planning takes millions of runs. Fit a surrogate to the model.")
    needed = select_inputs(
        inputs, lambda argument: model.arguments.takes(argument) or argument == name
    )
    full_problem = make_problem(View(model), needed, intervals=intervals)
    pick = find_output(name, full_problem.layout, full_problem.inputs, what)[0]
    prepared: Any = full_problem.model
    needed = select_inputs(needed, lambda argument: argument == name) if pick.is_input else needed
    return make_problem(View(prepared.model, ((None, pick),)), needed, intervals=intervals)


def _joined(shared: Inputs, test_inputs: Inputs, what: str) -> Inputs:
    for part in shared.parts:
        if part.names[1:] and 0 < len(set(part.names) & set(test_inputs)) < len(part.names):
            raise UQError(f"{what}: {', '.join(part.names)} are dependent. Replace all or none.")
    kept = select_inputs(shared, lambda name: name not in test_inputs.keys())  # noqa: SIM118
    return Inputs(
        {
            p.names if p.names[1:] else p.names[0]: p.quantity
            for p in (*kept.parts, *test_inputs.parts)
        }
    )


def read_sources(
    model: Any, inputs: Any, tests: Any, output: str | None, intervals: str | None
) -> tuple[ReadingModel, list[ReadingModel], int]:
    """The system, the tests, and the number of unknowns."""
    is_sound = isinstance(tests, Mapping) and all(
        isinstance(x, PlannedTest) for x in tests.values()
    )
    if not is_sound or not tests or not all(isinstance(name, str) for name in tests):
        raise UQError('tests must be such as {"coupon": PlannedTest("strength", cost=5, noise=2)}.')
    system_model, inputs, unknowns = as_model(model), as_inputs(inputs), Unknowns()
    system_model = taking_leaves(system_model, inputs.trees)
    problem = _problem(system_model, inputs, output, "output", intervals)
    if problem.layout.size != 1:
        raise UQError("The prediction must be one number. Return the element that matters.")
    system = ReadingModel(
        problem, unknowns.starts(problem, dict.fromkeys(system_model.own_inputs, id(model)))
    )
    num_system_unknowns, test_sources = unknowns.size, []
    if not num_system_unknowns:
        raise UQError(
            "Tests reduce lack of knowledge, but the prediction has none. Mark the parameters, as "
            "in epistemic(Normal(50, 10))."
        )
    for name, test in tests.items():
        is_named, what = isinstance(test.measures, str), f"Test {name!r}"
        given = model if is_named else test.measures
        test_model, read = as_model(given), test.measures if is_named else test.output
        trees = {tree.name: tree for tree in (*inputs.trees, *test.inputs.trees)}
        test_model = taking_leaves(test_model, list(trees.values()))
        if extra := [n for n in test.inputs if not test_model.arguments.takes(n) and n != read]:
            raise UQError(f"{what}: its model does not take the input {extra[0]!r}.")
        problem = _problem(test_model, _joined(inputs, test.inputs, what), read, what, intervals)
        owners = dict.fromkeys(test.inputs, name) | dict.fromkeys(test_model.own_inputs, id(given))
        source = ReadingModel(problem, unknowns.starts(problem, owners))
        shape, max_size = (
            problem.layout.shapes[0],
            _MAX_CORRELATED if source.num_varying else _MAX_ELEMENTS,
        )
        if problem.layout.size > max_size:
            raise UQError(f"{what} reads {problem.layout.size:,} numbers. Keep at most {max_size}.")
        if any(x.shape not in ((), shape) for x in (test.sd, test.relative)):
            raise UQError(f"{what}: noise must be one number, or have the shape {shape}.")
        if not source.num_varying and np.any(test.sd + test.relative == 0):
            raise UQError(f"{what} has no scatter at all, so one would be exact. Give it noise.")
        test_sources.append(
            dataclasses.replace(source, sd=test.sd.ravel(), relative=test.relative.ravel())
        )
    learned = [
        {k for b, k in zip(x.problem.inputs.blocks, x.starts, strict=True) if b.kind == "epistemic"}
        for x in test_sources
    ]
    for name, test_unknowns in zip(tests, learned, strict=True):
        others = set().union(
            *(x for x in learned if x is not test_unknowns), range(num_system_unknowns)
        )
        if not test_unknowns & others:
            caution(f"Test {name!r} shares no unknown with the prediction, so it cannot help.")
    return system, test_sources, unknowns.size
