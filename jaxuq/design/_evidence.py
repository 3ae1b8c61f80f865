"""Test data as one log likelihood for each row, so that resampling is a matter of counts."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..calibration import (
    Bounds,
    Experiment,
    Noise,
    Unmeasured,
    for_output,
    log_observed,
    low_end,
    read_column,
    read_observed,
)
from ..distributions import Uncertain, as_number, is_foreign_distribution
from ..engine import as_columns, make_problem, taking_leaves
from ..errors import UQError, suggest
from ..inputs import Inputs, without_trees
from ..models import Model, as_model, taken_by
from ..numerics import as_float
from ._views import View, select_inputs

IMPOSSIBLE = -1e30
_USE_CALIBRATE = (
    "The rows must be independent given one value of each prior. For that, use calibrate."
)


class ObservedOutput(eqx.Module):
    """One output's observations. `sd` and `relative` are arrays like them, or name a prior."""

    output: str = eqx.field(static=True)
    observed: Any
    sd: Any
    relative: Any

    def spread(self, values: Mapping[str, Array], mean: Array) -> Array:
        sd, share = (values[x] if isinstance(x, str) else x for x in (self.sd, self.relative))
        return as_float(sd) if share is None else jnp.hypot(as_float(sd), share * mean)

    def log_terms(self, values: Mapping[str, Array], mean: Array) -> Array:
        sd, seen = self.spread(values, mean), self.observed
        if isinstance(seen, Bounds):
            logs = log_observed(
                *jnp.broadcast_arrays(as_float(seen.low), as_float(seen.high), mean, sd)
            )
        else:
            logs = -(((as_float(seen) - mean) * (1 / sd)) ** 2) / 2 - jnp.log(sd)
        return logs.reshape(len(logs), -1).sum(1)


class RowSet(eqx.Module):
    """One experiment. Row k was run at the setting `which[k]` of `x`, or at setting k."""

    name: str = eqx.field(static=True)
    prefix: str = eqx.field(static=True)
    """Of the model's own inputs among the priors."""
    model: Model
    x: dict[str, Any]
    records: tuple[ObservedOutput, ...]
    which: Any = None

    @property
    def size(self) -> int:
        return len(low_end(self.records[0].observed))

    def means(self, values: Mapping[str, Array]) -> list[Array]:
        """For each record, with a first axis of the rows or, if they are all alike, of one."""
        values = {**values, **{n: values[self.prefix + n] for n in self.model.own_inputs}}

        def at(setting: dict[str, Array]) -> list[Array]:
            output = self.model.evaluate(taken_by(self.model, values | setting), jnp.asarray(True))
            return [
                as_float(output[record.output] if record.output else output)
                for record in self.records
            ]

        if not self.x:
            return [mean[None] for mean in at({})]
        means = jax.vmap(at)(self.x)
        return means if self.which is None else [mean[self.which] for mean in means]

    def log_terms(self, values: Mapping[str, Array]) -> Array:
        """Where the model fails, the values are impossible."""
        pairs = zip(self.records, self.means(values), strict=True)
        logs = sum((record.log_terms(values, mean) for record, mean in pairs), as_float(0))
        return jnp.where(logs > IMPOSSIBLE, logs, IMPOSSIBLE)

    def at_rows(self, rows: Any) -> "RowSet":
        records = jax.tree.map(lambda x: x[rows] if np.ndim(x) else x, self.records)
        return dataclasses.replace(self, records=records, which=rows)


def _priors(priors: Any) -> Inputs:
    if isinstance(priors, Inputs):
        return priors
    if not isinstance(priors, Mapping):
        raise UQError(
            f'priors must be by name, as in {{"k": Normal(5, 1)}}, but got {priors!r:.80}.'
        )
    for name, prior in priors.items():
        if isinstance(prior, Unmeasured) and prior.level != "shared":
            raise UQError(f"{name!r} is drawn for each {prior.level}. {_USE_CALIBRATE}")
    return Inputs(
        {n: x.distribution if isinstance(x, Unmeasured) else x for n, x in priors.items()}
    )


def _noise(given: Any, label: str, shape: tuple[int, ...], extra: dict[str, Any]) -> list[Any]:
    noise = given if isinstance(given, Noise) or given is None else Noise(given)
    if noise is None or isinstance(noise.sd, str) or isinstance(noise.relative, str):
        raise UQError(f"{label} needs an sd, or a proper prior on it: the cut draws from that.")
    if noise.length is not None:
        raise UQError(f"{label} is correlated. {_USE_CALIBRATE}")
    terms = []
    for name, value in ((label, noise.sd), (f"{label}.relative", noise.relative)):
        if isinstance(value, Uncertain) or is_foreign_distribution(value):
            extra[name], value = value, name
        elif value is not None:
            value = as_number(value, name)
            fits = value.ndim <= len(shape) and all(
                a in (1, b) for a, b in zip(value.shape[::-1], shape[::-1], strict=False)
            )
            if not (fits and np.all((value > 0) & (value < np.inf))):
                raise UQError(f"{name} must be positive: one number, or an array like y.")
            value = np.broadcast_to(value, shape).copy() if value.ndim else value
        terms.append(value)
    return [np.zeros(()) if terms[0] is None else terms[0], terms[1]]


def _series(
    name: str,
    prefix: str,
    model: Model,
    experiment: Experiment,
    noise: Any,
    inputs: Inputs,
    extra: Any,
) -> RowSet:
    if experiment.discrepancy or experiment.specimen is not None:
        raise UQError(f"{name} has a discrepancy or specimens. {_USE_CALIBRATE}")
    if model.is_costly:
        raise UQError("This takes millions of runs of the model. Fit a surrogate to it first.")
    x = {
        n: c if isinstance(c, Uncertain) else read_column(c, f"x[{n!r}]")
        for n, c in experiment.x.items()
    }
    if uncertain := [n for n, c in x.items() if isinstance(c, Bounds | Uncertain)]:
        raise UQError(
            f"x[{uncertain[0]!r}] must be known exactly here. For other data, use calibrate."
        )
    outputs, x = read_observed(experiment.y), as_columns(x) if x else {}
    count = len(np.atleast_1d(low_end(next(iter(outputs.values())))))
    x = {n: np.repeat(c, count, 0) if len(c) == 1 else c for n, c in x.items()}
    for column, values in x.items():
        if not model.arguments.takes(column) or column in inputs.keys():  # noqa: SIM118
            raise UQError(f"x[{column!r}] must be an argument of the model that has no prior.")
        if len(values) != count or not np.isfinite(values).all():
            raise UQError(f"x[{column!r}] needs {count} finite values, one for each row of y.")
    first = Inputs(
        select_inputs(inputs, lambda n: model.arguments.takes(n)), **{n: c[0] for n, c in x.items()}
    )
    problem = make_problem(View(model), first, intervals="bounds", by_rows=True)
    shapes, records = (
        dict(zip(problem.layout.names or [""], problem.layout.shapes, strict=True)),
        [],
    )
    for output, observed in outputs.items():
        if output not in shapes:
            hint = suggest(output, shapes) if all(shapes) else "It returns no dict."
            raise UQError(f"y must name outputs of the model, but has {output!r}. {hint}")
        if low_end(observed).shape != (count, *shapes[output]) or not count:
            raise UQError(f"y needs one row for each test, of the output's shape {shapes[output]}.")
        label = "noise" if experiment.noise is None else f"{name}.noise"
        label += f".{output}" if isinstance(noise, Mapping) else ""
        given = for_output(noise, output, "noise", list(outputs))
        records.append(
            ObservedOutput(output, observed, *_noise(given, label, low_end(observed).shape, extra))
        )
    extra |= {prefix + n: quantity for n, quantity in model.own_inputs.items()}
    prepared: Any = problem.model
    return RowSet(name, prefix, prepared.model, {n: c * 1.0 for n, c in x.items()}, tuple(records))


def evidence(
    model: Any, priors: Any, x: Any, y: Any, noise: Any, experiments: Sequence[Experiment]
) -> tuple[tuple[RowSet, ...], Inputs]:
    """The experiments, and the priors with those of the noise and of the models' own errors."""
    listed = [*([] if y is None else [Experiment(x=x, y=y, name="tests")]), *experiments]
    if not listed or not all(isinstance(experiment, Experiment) for experiment in listed):
        raise UQError("Give the data as x and y, or as experiments=[Experiment(...), ...].")
    inputs, extra, row_sets = _priors(priors), {}, []
    inputs, trees = without_trees(inputs), inputs.trees
    for k, experiment in enumerate(listed):
        name, is_main = (
            experiment.name or f"experiment {k + 1}",
            experiment.model is None or experiment.model is model,
        )
        if name in (series.name for series in row_sets):
            raise UQError(f"Two experiments are named {name!r}. Rename one.")
        given = (
            taking_leaves(as_model(model if is_main else experiment.model), trees),
            experiment,
            noise if experiment.noise is None else experiment.noise,
        )
        row_sets.append(_series(name, "" if is_main else f"{name}.", *given, inputs, extra))
    for name in inputs:
        if not any(row_set.model.arguments.takes(name) for row_set in row_sets):
            known = [
                n for row_set in row_sets for names in row_set.model.arguments[:2] for n in names
            ]
            raise UQError(f"priors: no model takes {name!r}. {suggest(name, known)}")
    return tuple(row_sets), Inputs(inputs, **extra)
