"""Gathering the priors of a calibration: the user's, and those of its noise and discrepancies."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.core
import numpy as np

from ...distributions import (
    Distribution,
    Marginal,
    Normal,
    Truncated,
    Uncertain,
    as_distribution,
    as_number,
    as_predictive,
    describe,
    for_store,
    is_foreign_distribution,
    smooth_in_score,
    unknowns_in,
)
from ...errors import UQError, caution
from ...inference import AffineFrame, Posterior
from ...inputs import Inputs, InputTree, Joint, RandomKey, inputs_for_store, split_trees
from ...runtime import is_concrete
from ..posterior._calibration import Calibration
from ..specification._unmeasured import Level, Unmeasured, Variable, unknowns_by_name
from ._mixture_prior import MixturePrior
from ._parameters import spans_of


def _entries(priors: Any, trees: list[InputTree]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """With containers taken apart, and added to `trees`."""
    if isinstance(priors, list | tuple):
        for group in priors:
            yield from _entries(group, trees)
    elif isinstance(priors, Calibration):
        trees += priors.input_trees
        yield priors.parameter_names, priors
    elif isinstance(priors, Inputs):
        trees += priors.trees
        yield from ((part.names, part.quantity) for part in inputs_for_store(priors).parts)
    elif isinstance(priors, Joint) and not isinstance(priors, Posterior):
        yield from _entries(Inputs(priors), trees)  # pyright: ignore[reportArgumentType]
    elif isinstance(priors, Mapping | Posterior):
        leaves, containers = split_trees(priors)
        trees += containers
        yield from ((k if isinstance(k, tuple) else (k,), prior) for k, prior in leaves.items())
    else:
        raise UQError(
            'priors must map names to distributions, as in {"k": Normal(5, 1)}, or be a posterior, '
            f"or a list of those; but got {priors!r:.80}."
        )


def _key(names: tuple[str, ...]) -> Any:
    return names if names[1:] else names[0]


def _scored(posterior: Posterior) -> tuple[Inputs, np.ndarray, AffineFrame]:
    """Priors, the draws as their normal scores, and the moments of those."""
    if not is_concrete(posterior) or np.ndim(posterior.status):
        raise UQError("A posterior can be a prior only by itself, and outside jit and vmap.")
    if isinstance(posterior, Calibration):
        return posterior.priors, np.asarray(posterior._scores, float), posterior._frame
    pairs = zip(posterior.names, posterior.mean.values(), posterior.sd.values(), strict=True)
    rows = np.asarray(posterior._rows, float).T
    scores = (rows - rows.mean(0)) / rows.std(0, ddof=1)
    return (
        Inputs({name: Normal(mean, sd) for name, mean, sd in pairs}),
        scores,
        AffineFrame.of(scores),
    )


class Priors:
    """By name, every number of a calibration that is inferred or fixed.

    Attributes:
        arguments: the names that the user gave for the models.
        inherited_names: those of an earlier posterior or a network, which no model has to take.
        trees: the containers whose leaves are among the arguments.
    """

    def __init__(self, given: Any) -> None:
        self.entries: dict[Any, Any] = {}
        self.unmeasured: dict[str, Unmeasured] = {}
        self.hidden: dict[str, tuple[int, ...]] = {}
        self.posteriors: list[Posterior] = []
        self.arguments: list[str] = []
        self.inherited_names: list[str] = []
        self.trees: list[InputTree] = []
        for names, prior in _entries(given, self.trees):
            quantity = for_store(prior)  # This model, or one after it, may have a store.
            if repeated := set(names) & set(self.arguments):
                raise UQError(f"The priors name {repeated.pop()!r} twice. Keep one.")
            self.arguments += names
            if isinstance(quantity, RandomKey):
                self.unmeasured[names[0]] = Unmeasured(quantity, "test", True)
            elif isinstance(quantity, Unmeasured):
                self.unmeasured[names[0]] = quantity
            elif isinstance(quantity, Posterior):
                self._add_posterior(names, quantity)
            else:
                self.entries[_key(names)] = smooth_in_score(as_predictive(quantity))
                self.inherited_names += names if isinstance(quantity, Joint) else ()

    def _add_posterior(self, names: tuple[str, ...], posterior: Posterior) -> None:
        is_calibration = isinstance(posterior, Calibration)
        parameter_names = posterior.parameter_names if is_calibration else posterior.names
        if names not in (parameter_names, posterior.names):
            raise UQError(
                f"The posterior holds ({', '.join(parameter_names)}), not ({', '.join(names)}). "
                "List it beside the other priors, as in priors=[posterior, {...}]."
            )
        self.posteriors.append(posterior)
        self.inherited_names += parameter_names
        self.arguments = [
            name for name in self.arguments if name in parameter_names or name not in names
        ]
        for part in _scored(posterior)[0].parts:
            if part.names[0] in parameter_names:
                self.entries[_key(part.names)] = part.quantity

    def _is_taken(self, name: str) -> bool:
        """A random key is never among the parameters' values, so it may be called "noise" too."""
        stated = self.unmeasured.get(name)
        return name in self.arguments and not (
            stated and isinstance(stated.distribution, RandomKey)
        )

    def add(self, name: str, value: Any, *, least: float = -np.inf) -> str:
        """A number must reach `least`; unless that is negative, a prior is cut at 0."""
        if self._is_taken(name):
            raise UQError(f"The priors hold {name!r}, a name that jaxuq needs. Rename it.")
        value = as_distribution(value) if is_foreign_distribution(value) else value
        if not isinstance(value, Uncertain):
            value = as_number(value, name)
            if is_concrete(value) and not np.all(np.isfinite(value) & (value >= least)):
                need = "" if least < 0 else " and positive" if least else " and not negative"
                raise UQError(f"{name} must be finite{need}, but is {describe(value)}.")
        elif least >= 0 and isinstance(value, Distribution) and is_concrete(value):
            with jax.core.eval_context():
                is_signed = not unknowns_in(value) and np.any(np.asarray(value.support[0]) < 0)
            value = Truncated(value, 0) if is_signed else value
        self.entries.setdefault(name, value)
        return name

    def variable(self, name: str, source: Any, level: Level, label: str = "") -> Variable:
        """With the unknown parameters of its distribution among those to infer."""
        unknowns = unknowns_by_name(label + name, source)
        is_pooled = isinstance(source, Distribution) and not unknowns and len(source.blocks) > 1
        spline = Marginal(source).spline if is_pooled else None
        parameters = tuple(self.add(*unknown) for unknown in unknowns.items())
        return Variable(name, source, level, parameters, spline)

    def inputs(self) -> Inputs:
        inputs = Inputs(self.entries)
        for block in inputs.blocks:
            if block.picks_key:
                raise UQError(
                    f"{block.input} holds a RandomKey, which cannot be inferred. Give the key by "
                    "itself among the priors, as an argument of the model."
                )
            if block.is_interval:
                raise UQError(
                    f"The prior of {block.input} is a bare interval, which has no density. If all "
                    "its values are equally plausible, write Uniform(low, high)."
                )
        return inputs

    def finish(self) -> tuple[Inputs, tuple[MixturePrior, ...]]:
        """All priors, and the mixtures that stand for earlier posteriors.

        Whatever is inferred again keeps its earlier posterior, except the noise.
        """
        before, kept = spans_of(self.inputs()), []
        for posterior in self.posteriors:
            priors, scores, frame = _scored(posterior)
            parts = [
                part
                for part in priors.parts
                if part.blocks and before.get(part.names[0])
                if "noise" not in part.names[0].split(".") or self._is_taken(part.names[0])
            ]
            self.entries |= {_key(part.names): part.quantity for part in parts}
            kept.append((posterior, [part.names[0] for part in parts], priors, scores, frame))
            if isinstance(posterior, Calibration) and posterior._predictive_state.conditionals:
                caution(
                    "The earlier posterior passes on its parameters, but not the discrepancy that "
                    "they were found with. If the new tests share that, calibrate on both sets at "
                    "once, with experiments=."
                )
        inputs, mixtures = self.inputs(), []
        for posterior, names, priors, scores, frame in kept:
            old, new = (
                [k for n in names for k in spans_of(source)[n]] for source in (priors, inputs)
            )
            root = np.asarray(frame.factor, float)[old]
            marginal = AffineFrame(np.asarray(frame.centre)[old], np.linalg.cholesky(root @ root.T))
            size = float(np.min(posterior._ess))
            mixtures.append(MixturePrior.of(tuple(new), scores[:, old], marginal, size))
        return inputs, tuple(mixtures)
