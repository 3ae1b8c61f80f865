"""From the noise and the discrepancies that a user states to terms with named parameters."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.core
import numpy as np

from ...distributions import HalfNormal, LogNormal, LogUniform, Normal, unwrapped, value_shape_of
from ...errors import UQError, check_choice, suggest
from ...runtime import host_or_traced, is_concrete
from ..specification._discrepancy import TIME, Discrepancy, DiscrepancyTerm, Polynomial, powers_of
from ..specification._noise import Noise, NoiseTerm
from ..specification._observations import Bounds, low_end, spread_of
from ..specification._unmeasured import Variable, node_scores
from ._experiment_layout import CheckedExperiment, typical_values_of
from ._priors import Priors

_POSITIVE = 1e-300
_MAX_ANCHORS = 256
Use = tuple[CheckedExperiment, str]
"""An experiment, and one of its outputs."""


def for_output(given: Any, output: str, what: str, known: Sequence[str]) -> Any:
    """An option that may be a dict by output."""
    if not isinstance(given, Mapping):
        return given
    for name in given:
        if name not in known:
            hint = suggest(name, known) if any(known) else "y has only one, so give no dict."
            raise UQError(f"{what} names {name!r}, which is no output in y. {hint}")
    return given.get(output)


def noise_term(name: str, given: Any, uses: list[Use], priors: Priors) -> NoiseTerm:
    if given is None:
        raise UQError(f'{name} is missing. Give its sd, a prior on that, or "infer".')
    noise = given if isinstance(given, Noise) else Noise(given)
    names: list[str | None] = []
    for suffix, value in (("", noise.sd), (".relative", noise.relative), (".length", noise.length)):
        if isinstance(value, str) and suffix != ".length":
            check_choice(name + suffix, value, ["infer"])
            size = (
                1.0
                if suffix
                else spread_of([experiment.outputs[output] for experiment, output in uses])
            )
            value = LogUniform(1e-6 * size, (10 if suffix else 100) * size)
        least = _POSITIVE * (suffix == ".length")
        names.append(None if value is None else priors.add(name + suffix, value, least=least))
    for parameter in filter(None, names):
        shape = value_shape_of(priors.entries[parameter])
        for wanted in (low_end(experiment.outputs[output]).shape for experiment, output in uses):
            fits = all(a in (1, b) for a, b in zip(shape[::-1], wanted[::-1], strict=False))
            if shape and (parameter == names[2] or len(shape) > len(wanted) or not fits):
                raise UQError(
                    f"{parameter} has shape {shape}, but the observations have shape {wanted}."
                )
    return NoiseTerm(*names)


def listed(given: Any) -> list[Discrepancy]:
    each = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for entry in each:
        if not isinstance(entry, str | Discrepancy):
            raise UQError(
                f'discrepancy must be a Discrepancy or a form such as "gp", not {entry!r}.'
            )
    return [Discrepancy(entry) if isinstance(entry, str) else entry for entry in each]


def _input_values(name: str, use: Use, priors: Priors) -> Any:
    """Values that span one input in one experiment; None if it is no column of numbers there."""
    experiment, output = use
    if name in experiment.uncertain_inputs:
        source = experiment.uncertain_inputs[name].source
        if isinstance(source, Bounds):
            return host_or_traced(source)[0].concatenate([source.low, source.high])
        with jax.core.eval_context() if is_concrete(source) else jax.named_scope("typical"):
            return typical_values_of(experiment.uncertain_inputs[name], priors.inputs()).ravel()
    if name in experiment.columns:
        return experiment.columns[name] if experiment.columns[name].ndim == 1 else None
    return experiment.times(output) if name == TIME and output in experiment.outputs else None


def _ranges(given: Discrepancy, uses: list[Use], priors: Priors) -> dict[str, tuple[Any, Any]]:
    """The centre and half the range of each input that the discrepancy depends on."""
    ranges, offered = {}, dict.fromkeys([*uses[0][0].given.x, TIME])
    is_flat = given.form in ("constant", "iid") and not isinstance(given.mean, Mapping)
    for name in () if is_flat else offered if given.inputs is None else given.inputs:
        each = [_input_values(name, use, priors) for use in uses]
        if any(values is None for values in each):
            if given.inputs is None:
                continue
            raise UQError(
                f"{given.name} depends on {name!r}, which must be a column of numbers in each "
                f"experiment that has it. {suggest(name, offered)}"
            )
        xp, each = host_or_traced(each)
        low, high = xp.concatenate(each).min(), xp.concatenate(each).max()
        if xp is not np or high > low or given.inputs is not None:
            half_range = xp.where(high > low, (high - low) / 2, xp.where(low == 0, 1, xp.abs(low)))
            ranges[name] = (low + high) / 2, half_range
    if not ranges and given.form in ("varying", "gp", "nonstationary"):
        raise UQError(f'The form {given.form!r} needs a column of x that varies. Use "constant".')
    return ranges


def _polynomial(name: str, given: Any, inputs: Sequence[str], priors: Priors) -> Polynomial:
    if not isinstance(given, Mapping):
        least = 0.0 if name.endswith(".sd") else -math.inf
        return (
            () if given is None else ((priors.add(name, given, least=least), (0,) * len(inputs)),)
        )
    return tuple((priors.add(f"{name}.{t}", x), powers_of(t, inputs)) for t, x in given.items())


def _size_of_argument(name: str, priors: Priors, unmeasured: Mapping[str, Variable]) -> Any:
    prior = unmeasured[name].source if name in unmeasured else priors.entries.get(name)
    try:
        with jax.core.eval_context() if is_concrete(prior) else jax.named_scope("size"):
            return unwrapped(prior).sd
    except (AttributeError, UQError):
        raise UQError(f"The discrepancy in {name!r} needs an sd, or a prior on that.") from None


def make_term(
    name: str,
    given: Discrepancy,
    uses: list[Use],
    priors: Priors,
    unmeasured: Mapping[str, Variable],
) -> DiscrepancyTerm:
    """One discrepancy, for the experiments and the output in `uses`."""
    ranges, sd = _ranges(given, uses, priors), given.sd
    if sd is None and given.form != "trend":
        if given.embedded is None:
            size = spread_of([experiment.outputs[output] for experiment, output in uses])
        else:
            size = _size_of_argument(given.embedded, priors, unmeasured)
        sd = HalfNormal(scale=size / 2)
    inputs, lengths, growths = tuple(ranges), [], []
    if given.form in ("gp", "nonstationary"):
        by_input = given.length if isinstance(given.length, Mapping) else {}
        for input_name in by_input:
            check_choice(f"{name}.length", input_name, inputs)
        for input_name, (_, half_range) in ranges.items():
            is_common = given.length is not None and not isinstance(given.length, Mapping)
            is_by_input = len(inputs) > 1 and not is_common
            label = f"{name}.length.{input_name}" if is_by_input else f"{name}.length"
            length = given.length if is_common else by_input.get(input_name)
            if length is None:
                log_mean = host_or_traced(half_range)[0].log(2 * half_range / 3)
                length = LogNormal(log_mean=log_mean, log_sd=0.6)
            lengths.append(priors.add(label, length, least=_POSITIVE))
    if given.form in ("varying", "nonstationary") and not isinstance(sd, Mapping):
        growths = [priors.add(f"{name}.growth.{input_name}", Normal(0, 1)) for input_name in inputs]
    xp, ends = host_or_traced(list(ranges.values()))
    centre, half_range = xp.asarray(ends, float).reshape(-1, 2).T
    return DiscrepancyTerm(
        name=name,
        form=given.form,
        target=given.embedded or uses[0][1],
        is_embedded=given.embedded is not None,
        inputs=inputs,
        smoothness=given.smoothness,
        mean_terms=_polynomial(f"{name}.mean", given.mean, inputs, priors),
        sd_terms=_polynomial(f"{name}.sd", sd, inputs, priors),
        growths=tuple(growths),
        lengths=tuple(lengths),
        centre=centre,
        reach=half_range,
        anchors=None,
    )


def with_anchors(term: DiscrepancyTerm, uses: list[Use], priors: Priors) -> DiscrepancyTerm:
    """The term with the inducing points at which it is sampled.

    Those are the tests, or an even design if the tests' inputs are uncertain.
    """
    from scipy.special import ndtr

    size, parts = len(term.inputs), []
    for experiment, output in uses if term.lengths else ():
        if experiment.uncertain_inputs.keys().isdisjoint(term.inputs):
            columns = [_input_values(name, (experiment, output), priors) for name in term.inputs]
            xp, columns = host_or_traced(columns)
            pairs = zip(term.inputs, columns, strict=True)
            axes = [x[:, None] if name in experiment.columns else x[None] for name, x in pairs]
            parts.append(xp.stack(xp.broadcast_arrays(*axes), -1).reshape(-1, size))
    if term.lengths and len(parts) < len(uses):
        spread = (
            np.linspace(0, 1, 16)[None] if size == 1 else ndtr(node_scores([0] * (size + 1), 64)[0])
        )
        parts.append(term.centre[None] + 1.1 * term.reach[None] * (2 * spread[:size].T - 1))
    xp, parts = host_or_traced(parts or [term.centre[None]])
    anchors = xp.concatenate(parts)
    anchors = np.unique(anchors, axis=0) if xp is np and term.lengths else anchors
    anchors = anchors[np.linspace(0, len(anchors) - 1, min(len(anchors), _MAX_ANCHORS)).astype(int)]
    priors.hidden[term.scores_name] = (len(anchors),)
    return dataclasses.replace(term, anchors=anchors)
