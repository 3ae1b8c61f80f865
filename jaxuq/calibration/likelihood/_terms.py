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
from ..specification._discrepancy import TIME, Discrepancy, GapTerm, Polynomial, powers_of
from ..specification._noise import Noise, NoiseTerm
from ..specification._observations import Bounds, low_end, spread_of
from ..specification._unmeasured import Variable, node_scores
from ._experiment_layout import Draft, typical
from ._priors import Priors

_POSITIVE = 1e-300
_MAX_ANCHORS = 256
Use = tuple[Draft, str]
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
    for word, value in (("", noise.sd), (".relative", noise.relative), (".length", noise.length)):
        if isinstance(value, str) and word != ".length":
            check_choice(name + word, value, ["infer"])
            size = 1.0 if word else spread_of([draft.outputs[output] for draft, output in uses])
            value = LogUniform(1e-6 * size, (10 if word else 100) * size)
        least = _POSITIVE * (word == ".length")
        names.append(None if value is None else priors.add(name + word, value, least=least))
    for own in filter(None, names):
        shape = value_shape_of(priors.entries[own])
        for wanted in (low_end(draft.outputs[output]).shape for draft, output in uses):
            fits = all(a in (1, b) for a, b in zip(shape[::-1], wanted[::-1], strict=False))
            if shape and (own == names[2] or len(shape) > len(wanted) or not fits):
                raise UQError(f"{own} has shape {shape}, but the observations have shape {wanted}.")
    return NoiseTerm(*names)


def listed(given: Any) -> list[Discrepancy]:
    each = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for own in each:
        if not isinstance(own, str | Discrepancy):
            raise UQError(f'discrepancy must be a Discrepancy or a form such as "gp", not {own!r}.')
    return [Discrepancy(own) if isinstance(own, str) else own for own in each]


def _reached(name: str, use: Use, priors: Priors) -> Any:
    """Values that span one input in one experiment; None if it is no column of numbers there."""
    draft, output = use
    if name in draft.blurred:
        source = draft.blurred[name].source
        if isinstance(source, Bounds):
            return host_or_traced(source)[0].concatenate([source.low, source.high])
        with jax.core.eval_context() if is_concrete(source) else jax.named_scope("typical"):
            return typical(draft.blurred[name], priors.inputs()).ravel()
    if name in draft.columns:
        return draft.columns[name] if draft.columns[name].ndim == 1 else None
    return draft.times(output) if name == TIME and output in draft.outputs else None


def _ranges(given: Discrepancy, uses: list[Use], priors: Priors) -> dict[str, tuple[Any, Any]]:
    """The centre and half the range of each input that the discrepancy depends on."""
    ranges, offered = {}, dict.fromkeys([*uses[0][0].given.x, TIME])
    is_flat = given.form in ("constant", "iid") and not isinstance(given.mean, Mapping)
    for name in () if is_flat else offered if given.inputs is None else given.inputs:
        each = [_reached(name, use, priors) for use in uses]
        if any(own is None for own in each):
            if given.inputs is None:
                continue
            raise UQError(
                f"{given.name} depends on {name!r}, which must be a column of numbers in each "
                f"experiment that has it. {suggest(name, offered)}"
            )
        xp, each = host_or_traced(each)
        low, high = xp.concatenate(each).min(), xp.concatenate(each).max()
        if xp is not np or high > low or given.inputs is not None:
            reach = xp.where(high > low, (high - low) / 2, xp.where(low == 0, 1, xp.abs(low)))
            ranges[name] = (low + high) / 2, reach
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
) -> GapTerm:
    """One discrepancy, for the experiments and the output in `uses`."""
    ranges, sd = _ranges(given, uses, priors), given.sd
    if sd is None and given.form != "trend":
        if given.embedded is None:
            size = spread_of([draft.outputs[output] for draft, output in uses])
        else:
            size = _size_of_argument(given.embedded, priors, unmeasured)
        sd = HalfNormal(scale=size / 2)
    inputs, lengths, growths = tuple(ranges), [], []
    if given.form in ("gp", "nonstationary"):
        by_input = given.length if isinstance(given.length, Mapping) else {}
        for word in by_input:
            check_choice(f"{name}.length", word, inputs)
        for word, (_, reach) in ranges.items():
            is_common = given.length is not None and not isinstance(given.length, Mapping)
            label = f"{name}.length" + f".{word}" * (len(inputs) > 1 and not is_common)
            length = given.length if is_common else by_input.get(word)
            if length is None:
                log_mean = host_or_traced(reach)[0].log(2 * reach / 3)
                length = LogNormal(log_mean=log_mean, log_sd=0.6)
            lengths.append(priors.add(label, length, least=_POSITIVE))
    if given.form in ("varying", "nonstationary") and not isinstance(sd, Mapping):
        growths = [priors.add(f"{name}.growth.{word}", Normal(0, 1)) for word in inputs]
    xp, ends = host_or_traced(list(ranges.values()))
    centre, reach = xp.asarray(ends, float).reshape(-1, 2).T
    return GapTerm(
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
        reach=reach,
        anchors=None,
    )


def with_anchors(term: GapTerm, uses: list[Use], priors: Priors) -> GapTerm:
    """A term that is sampled: at the tests, or on an even design if their inputs are blurred."""
    from scipy.special import ndtr

    size, parts = len(term.inputs), []
    for draft, output in uses if term.lengths else ():
        if draft.blurred.keys().isdisjoint(term.inputs):
            columns = [_reached(name, (draft, output), priors) for name in term.inputs]
            xp, columns = host_or_traced(columns)
            pairs = zip(term.inputs, columns, strict=True)
            axes = [x[:, None] if name in draft.columns else x[None] for name, x in pairs]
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
