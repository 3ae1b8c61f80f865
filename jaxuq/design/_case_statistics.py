"""Statistics of a model as a function of some of its inputs, for a sweep in a study file."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Family
from ..errors import UQError, suggest, warn_if
from ..inputs import Inputs
from ..propagation import FEW_HITS
from ..runtime import is_eager
from ._evaluator import SamplingSettings, StatisticsEvaluator
from ._space import DesignInputsMap, DesignSpace
from ._statistics import Statistic


def _parameters_of(inputs: Inputs) -> list[str]:
    families = ((name, x) for name, x in inputs.items() if isinstance(x, Family))
    return [f"{name}.{parameter}" for name, x in families for parameter in x.parameters]


def case_variables(inputs: Inputs, names: Sequence[str]) -> tuple[list[str], DesignSpace]:
    """Those of `names` that are parameters, such as "load.sd", and a space of the others."""
    known = [*inputs, *_parameters_of(inputs)]
    for name in names:
        if name not in known:
            raise UQError(f"{name!r} is no input, or parameter of one. {suggest(name, known)}")
    whole = tuple(name for name in names if name in inputs.keys())  # noqa: SIM118
    for name in names:
        # The shift that moves an input's mean is worked out from its parameters as they were given.
        if name not in whole and (owner := name.rpartition(".")[0]) in whole:
            known = [x for x in _parameters_of(inputs) if x.rpartition(".")[0] == owner]
            raise UQError(
                f"{owner!r} and {name!r} cannot both be swept. Sweep only its parameters: "
                f"{', '.join(known)}."
            )
    # On the unit cube, a point is its own design.
    space = DesignSpace(whole, ((),) * len(whole), np.zeros(len(whole)), np.ones(len(whole)))
    DesignInputsMap.of(inputs, space)
    return [name for name in names if name not in whole], space


def _with_parameters(inputs: Inputs, values: Mapping[str, Any]) -> Inputs:
    changed: dict[str, Family] = {}
    for label, value in values.items():
        name, _, parameter = label.rpartition(".")
        family = changed.get(name) or inputs[name]
        number = np.asarray(value, float) if is_eager() else value
        changed[name] = family.unchecked(family.parameters | {parameter: number})
    return inputs.replace(**changed) if changed else inputs


def case_statistics(
    model: Any,
    inputs: Inputs,
    names: Sequence[str],
    statistics: Mapping[str, Statistic],
    settings: SamplingSettings,
    key: Array,
) -> Callable[..., dict[str, Any]]:
    """A function of the values of `names`. An uncertain input moves its mean, as in `optimize`.

    It gives each statistic and its standard error; with intervals or a `level`, both its bounds.
    """
    parameters, space = case_variables(inputs, names)
    terms = [term for statistic in statistics.values() for _, term in statistic._terms]
    evaluator = StatisticsEvaluator.of(model, inputs, space, settings, terms)
    sides = {"_low": -1, "_high": 1} if evaluator.is_box else {"": 1}
    if any(term.method is not None for term in terms) and evaluator.is_box:
        sides = {"_high": 1}  # A method searches only for the worst case.
    readings = {
        label + suffix: [
            (weight, evaluator.reading(term, side if weight >= 0 else -side))
            for weight, term in statistic._terms
        ]
        for label, statistic in statistics.items()
        for suffix, side in sides.items()
    }
    constants = [x._constant for x in statistics.values() for _ in sides]
    every = tuple(dict.fromkeys(reading for parts in readings.values() for _, reading in parts))
    count = evaluator.settings.num_samples or 0

    def of_case(**values: Any) -> dict[str, Any]:
        given = _with_parameters(inputs, {name: values[name] for name in parameters})
        placing = DesignInputsMap(given, evaluator.placing.centres)
        placed = dataclasses.replace(evaluator, placing=placing, readings=every)
        point = (np if is_eager() else jnp).asarray([1.0 * values[name] for name in space.names])
        results, row = placed.results(point, key), {}
        for (label, parts), constant in zip(readings.items(), constants, strict=True):
            row[label] = constant + sum(w * placed.read(results, x) for w, x in parts)
            row[f"{label}_error"] = sum(
                abs(w) * placed.read(results, x, "_error") for w, x in parts
            )
        for reading in every:
            is_counted = reading.term.kind == "probability" and reading.term.method is None
            if is_counted and reading.side > 0 and evaluator.has_variability:
                warn_if(
                    placed.read(results, reading) * count < FEW_HITS,
                    f"Fewer than {FEW_HITS} samples count towards {reading.term}. Raise "
                    "num_samples, or give it method=importance_sampling.",
                )
        return row

    return of_case
