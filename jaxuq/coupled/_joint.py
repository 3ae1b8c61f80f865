"""One joint distribution for the columns of a one-pass table."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..distributions import Distribution, as_distribution, as_number
from ..errors import UQError, suggest
from ..inference import issue_warnings
from ..numerics import Tails, as_float
from ..results import Printable, Summary, Table, jsonable
from ..runtime import is_concrete
from ._basis import ComponentBasis, Marginals
from ._conditioned import TITLES, ConditionedModel, ConditionedResult, JointPart
from ._result import Calls

_SCORES = np.linspace(-8, 8, 4097)


def _check_matrices(matrices: np.ndarray, shape: tuple[int, ...], what: str) -> None:
    try:
        if matrices.shape != shape or not np.allclose(matrices, matrices.mT, 1e-9, 0):
            raise np.linalg.LinAlgError
        if np.isfinite(np.linalg.cholesky(matrices)).all():
            return
    except np.linalg.LinAlgError:
        pass
    raise UQError(f"{what} must be symmetric and positive definite, with shape {shape}.")


class JointSurrogate(Printable):
    """A Gaussian, a Gaussian copula or a Gaussian mixture over named variables.

    `PassTable.fit` makes one. `mixture` and `copula` make one from its parameters.
    """

    kind: str = eqx.field(static=True)
    """"gaussian", "copula" or "mixture"."""
    names: tuple[str, ...] = eqx.field(static=True)
    """The variables. Those of the cut stand for their values before the pass."""
    differences: tuple[str, ...] = eqx.field(static=True)
    """The variables that are zero where the disciplines agree."""
    bic: dict[int, Any]
    """The BIC by number of components, least for the best. NaN marks a degenerate fit."""
    _bases: tuple[ComponentBasis, ...]
    _marginals: Marginals | None
    _weights: Any
    _means: Any
    _covariances: Any
    _ranges: Any
    """The least and the greatest of each component in the table."""
    _cut: tuple[str, ...] = eqx.field(static=True)
    _calls: Calls

    @classmethod
    def mixture(
        cls,
        names: Sequence[str],
        weights: Any,
        means: Any,
        covariances: Any,
        *,
        differences: Collection[str] = (),
    ) -> "JointSurrogate":
        """From weights (component), means (component, name) and a matrix for each component."""
        weights, means = as_number(weights, "weights"), as_number(means, "means")
        covariances, shape = as_number(covariances, "covariances"), (weights.size, len(names))
        if weights.ndim != 1 or not (weights > 0).all() or abs(weights.sum() - 1) > 1e-6:
            raise UQError("weights must be a list of positive numbers that add up to 1.")
        if means.shape != shape or not np.isfinite(means).all():
            raise UQError(f"means must be finite, with a row for each component: shape {shape}.")
        _check_matrices(covariances, (*shape, len(names)), "covariances")
        centre, scale = weights @ means, np.sqrt(weights @ covariances.diagonal(0, 1, 2))
        bases = tuple(map(ComponentBasis.scaled, centre, scale))
        mixture = weights, (means - centre) / scale, covariances / np.outer(scale, scale)
        return cls._stated(
            "mixture" if len(weights) > 1 else "gaussian", names, differences, bases, None, mixture
        )

    @classmethod
    def copula(
        cls, marginals: Mapping[str, Any], correlation: Any, *, differences: Collection[str] = ()
    ) -> "JointSurrogate":
        """From a distribution for each name, and the correlation matrix of their normal scores."""
        matrix, count = as_number(correlation, "correlation"), len(marginals)
        _check_matrices(matrix, (count, count), "correlation")
        distributions: list[Distribution] = [
            as_distribution(marginal) for marginal in marginals.values()
        ]
        if not np.allclose(matrix.diagonal(), 1) or any(
            marginal.value_shape for marginal in distributions
        ):
            raise UQError("A copula needs ones on its diagonal, and marginals of one number each.")
        tails = Tails.from_score(as_float(_SCORES[: len(_SCORES) // 2])).lower
        values = np.array(
            [
                [
                    *marginal.ppf(tails).tolist(),
                    float(marginal.ppf(0.5)),
                    *marginal.isf(tails).tolist()[::-1],
                ]
                for marginal in distributions
            ]
        )
        mixture = np.ones(1), np.zeros((1, count)), matrix[None]
        bases = (ComponentBasis.scaled(0, 1),) * count
        return cls._stated(
            "copula", list(marginals), differences, bases, Marginals(_SCORES, values), mixture
        )

    @classmethod
    def _stated(
        cls, kind: str, names: Any, differences: Any, bases: Any, marginals: Any, mixture: Any
    ) -> "JointSurrogate":
        if len(set(names)) < len(names) or not set(differences) <= set(names):
            raise UQError("names must be distinct, and differences must be among them.")
        ranges, calls = np.tile([[-np.inf], [np.inf]], len(names)), Calls((), np.zeros(0, int))
        named, (weights, means, matrices) = (kind, tuple(names), tuple(differences)), mixture
        return cls(*named, {}, bases, marginals, weights, means, matrices, ranges, (), calls)

    @property
    def num_components(self) -> int:
        """The number of components of the mixture."""
        return len(self._weights)

    @property
    def num_calls(self) -> dict[str, int]:
        """The calls of each discipline that the table took."""
        return self._calls.by_name()

    def _reading(self, names: Sequence[str]) -> tuple[JointPart, np.ndarray]:
        """These variables, and the indices of their components."""
        ends = list(itertools.accumulate((basis.count for basis in self._bases), initial=0))
        picked = [self.names.index(name) for name in names]
        indices = np.array([j for k in picked for j in range(ends[k], ends[k + 1])], int)
        marginals = self._marginals and self._marginals.part(indices)
        bases = tuple(self._bases[k] for k in picked)
        return JointPart(tuple(names), bases, marginals, self._ranges[:, indices]), indices

    def model(self, *given: str, outputs: Sequence[str] | None = None) -> ConditionedModel:
        """A differentiable model from the `given` variables to the others, where disciplines agree.

        It brings along the scatter of the others as an aleatory input named "scatter".

        Args:
            *given: design variables, for a forward model; or outputs, for an inverse one.
            outputs: the variables that it returns. By default, all others.
        """
        if not is_concrete(self):
            raise UQError("Make the model outside jit, vmap and grad, and pass it in.")
        free = [name for name in self.names if name not in self.differences]
        others = [name for name in free if name not in given]
        rest = (
            others if outputs is None else [outputs] if isinstance(outputs, str) else list(outputs)
        )
        for name, choices in [*((n, free) for n in given), *((n, others) for n in rest)]:
            if name not in choices:
                raise UQError(
                    f"The surrogate has no free variable {name!r}. {suggest(name, choices)}"
                )
        (given_part, o), (free_part, r) = (
            self._reading([*given, *self.differences]),
            self._reading(rest),
        )
        if not len(r) or len(set(given)) < len(given):
            raise UQError("Name each given variable once, and leave one that varies.")
        for name, basis in zip(given, given_part.bases, strict=False):
            if not basis.count:
                raise UQError(f"{name!r} is the same in every row, so it cannot be given a value.")
        order, means = np.r_[o, r], np.asarray(self._means, float)
        factors = np.linalg.cholesky(np.asarray(self._covariances, float)[:, order][:, :, order])
        first = factors[:, : len(o), : len(o)]
        return ConditionedModel(
            kind=self.kind,
            given=given,
            cut=self._cut,
            _known=given_part,
            _free=free_part,
            _log_weights=np.log(self._weights) - np.log(first.diagonal(0, 1, 2)).sum(1),
            _known_means=means[:, o],
            _free_means=means[:, r],
            _whitening=np.linalg.inv(first),
            _gains=factors[:, len(o) :, : len(o)],
            _factors=factors[:, len(o) :, len(o) :],
            _table_calls=self._calls,
        )

    def condition(
        self, given: Mapping[str, Any] | None = None, /, **values: Any
    ) -> ConditionedResult:
        """The distribution of the rest, given these values and that the disciplines agree.

        Give design variables to look forward, or outputs to ask which designs lead to them. It
        works under `jit`, `vmap` and `grad` in the values.
        """
        values = {**(given or {}), **values}
        return issue_warnings(self.model(*values).condition(values))

    def _summary(self) -> Summary:
        lines = [f"{TITLES[self.kind]} over {', '.join(self.names)}"]
        if len(self.bic) > 1:
            rows = [
                (
                    f"{count} (chosen)" if count == self.num_components else f"{count}",
                    f"{value:.1f}",
                )
                for count, value in self.bic.items()
            ]
            lines += [Table(("Components", "BIC"), rows)]
        return [*lines, self._calls.line()] if self.num_calls else lines

    def to_dict(self) -> dict[str, Any]:
        fields = ("kind", "names", "differences", "num_components", "bic", "num_calls")
        return jsonable({name: getattr(self, name) for name in fields})
