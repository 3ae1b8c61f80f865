"""The posterior of a network."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ...errors import UQError, check_choice, check_level
from ...inference import (
    MAX_R_HAT,
    MIN_ESS,
    Posterior,
    by_name,
    effective_sample_size,
    r_hat,
    stratified_order,
)
from ...inputs import Joint
from ...results import Cost, Status, Summary, Table, format_number, jsonable
from .._vertex import Vertex, shapes_of
from ._evidence import NetworkEvidence

MAX_INNOVATION_SDS = 6
"""Standard deviations between a reading and its prediction: chance gives 2 in 10^9."""
_MAX_LISTED = 64


class Inferred(NamedTuple):
    """What a method gives.

    Attributes:
        values: columns of draws, chain after chain.
        tables: the states and their probabilities, where those are better known than by counting.
        normal: names, and the mean and a square root of the covariance of their values.
        extra_variances: the variance of each mean that the draws do not show.
        max_innovation: the most sds by which a reading missed its prediction, if that is known.
    """

    method: str
    values: dict[str, Any]
    log_evidence: tuple[float, float] | None
    num_evaluations: int
    divergences: Any = 0
    tables: dict[str, tuple[np.ndarray, np.ndarray]] | None = None
    normal: tuple[tuple[str, ...], np.ndarray, np.ndarray] | None = None
    num_failed: int = 0
    extra_variances: dict[str, Any] | None = None
    max_innovation: float = 0.0


class NetworkPosterior(Posterior, Joint):
    """What `Network.infer` gives. With an exact method, its draws are independent."""

    method: str = eqx.field(static=True)
    """"exact", "smc" or "nuts"."""
    _evidence: NetworkEvidence
    _is_integer: tuple[bool, ...] = eqx.field(static=True)
    _state_names: tuple[tuple[str, ...] | None, ...] = eqx.field(static=True)
    _tables: dict[str, Any]
    _exact: Any
    """The mean and the sd of each number; NaN where only the draws give them."""
    _factor: Any
    """A square root of the covariance, with a row of NaN for each number that is not normal."""
    _log_evidence: Any

    @property
    def integer_flags(self) -> tuple[bool, ...]:
        return self._is_integer

    def _moments(self) -> tuple[Any, Any]:
        mean, sd = np.where(np.isnan(self._exact), super()._moments(), self._exact)
        return mean, sd

    @property
    def mean_error(self) -> dict[str, Any]:
        """The standard error that finite chains leave in the mean; 0 where that is exact."""
        errors = self._moments()[1] / np.sqrt(self._ess)
        return self._by_name(
            np.where(np.isnan(self._exact[0]) | (self.method != "exact"), errors, 0)
        )

    @property
    def correlation(self) -> Any:
        """The correlation matrix, in the order of `labels`; NaN for a node that does not vary."""
        with np.errstate(invalid="ignore", divide="ignore"):
            unit = self._factor / np.linalg.norm(self._factor, axis=1, keepdims=True)
            return np.where(np.isnan(unit @ unit.T), super().correlation, unit @ unit.T)

    def _ends(self, level: float) -> Any:
        from scipy.special import ndtri

        check_level(level)
        exact = self._exact[0] + ndtri([[0.5 - level / 2], [0.5 + level / 2]]) * self._exact[1]
        return np.where(np.isnan(self._factor[:, 0]), super()._ends(level), exact)

    @property
    def probabilities(self) -> dict[str, dict[Any, float]]:
        """For each discrete node, the probability of each state, by its value or its name."""
        probabilities = {}
        for name, labels in zip(self.names, self._state_names, strict=True):
            if name in self._tables:
                states, shares = (x.tolist() for x in self._tables[name])
                states = [int(x) if x.is_integer() else x for x in states]
                keys = [labels[x] for x in states] if labels else states
                probabilities[name] = dict(zip(keys, shares, strict=True))
        return probabilities

    def _evidence_part(self, index: int) -> float:
        if self._log_evidence is None:
            raise UQError('NUTS does not give the probability of the evidence. Use method="smc".')
        return float(self._log_evidence[index])

    @property
    def log_evidence(self) -> float:
        """The log probability, or density, of all the evidence."""
        return self._evidence_part(0)

    @property
    def log_evidence_error(self) -> float:
        """The standard error of `log_evidence`; 0 where that is exact."""
        return self._evidence_part(1)

    def select(self, *names: str) -> "NetworkPosterior":
        """The joint posterior of some of the nodes."""
        for name in names or [None]:
            check_choice("name", name, self.names)
        indices = self._by_name(np.arange(len(self.labels)))
        selected = np.concatenate([np.ravel(indices[name]) for name in names])
        which = [self.names.index(name) for name in names]
        rows = self._draws[selected].reshape(len(selected), -1)
        return NetworkPosterior(
            self.status,
            self.cost,
            names,
            tuple(self.shapes[k] for k in which),
            self._draws[selected],
            rows[:, stratified_order(rows)],
            self._r_hat[selected],
            self._ess[selected],
            self._divergences,
            self.method,
            self._evidence,
            tuple(self._is_integer[k] for k in which),
            tuple(self._state_names[k] for k in which),
            {name: table for name, table in self._tables.items() if name in names},
            self._exact[:, selected],
            self._factor[selected],
            self._log_evidence,
        )

    def _own_warnings(self) -> Iterator[str]:
        if self._has(Status.PRIOR_MATTERS):
            yield (
                f"Some evidence lies over {MAX_INNOVATION_SDS} sds from what the network expects, "
                "so the posterior is not to be trusted. Check its units, and look for a code for "
                "missing values."
            )
        if self.method != "exact":
            yield from super()._own_warnings()

    def _run_warnings(self) -> Iterator[str]:
        if self._has(Status.FAILED_EVALUATIONS):
            yield (
                "A node above the evidence is NaN for some values of its parents, which therefore "
                "count as impossible. If they are not, mend that node."
            )

    def _state_lines(self) -> list[str]:
        return [
            f"{name}: "
            + ", ".join(f"P({state}) = {format_number(p, 4)}" for state, p in probabilities.items())
            for name, probabilities in self.probabilities.items()
            if len(probabilities) <= 8
        ]

    def _summary(self) -> Summary:
        width = 4 if self.method == "exact" else len(self._HEADER)
        rows = [(name, *cells[:width]) for name, cells in self._cells().items()]
        notes = self._state_lines()
        if self._log_evidence is not None:
            error = "" if self.method == "exact" else f" ± {self.log_evidence_error:.2g}"
            notes.append(f"log evidence {self.log_evidence:.4f}{error}")
        first, *others = self._footer()
        last = self.method if self.method == "exact" else f"{self.method}, {first}"
        return [Table(("", *self._HEADER[:width]), rows), *notes, last, *others]

    def to_dict(self) -> dict[str, Any]:
        fields = {"method": self.method, "labels": self.labels, "correlation": self.correlation}
        fields["probabilities"] = self.probabilities
        if self._log_evidence is not None:
            fields["log_evidence"], fields["log_evidence_error"] = self._log_evidence
        return jsonable(fields) | super().to_dict()


def _tables(vertices: Sequence[Vertex], names: Sequence[str], inferred: Inferred) -> dict[str, Any]:
    tables = {
        n: table
        for n, table in (inferred.tables or {}).items()
        if n in names and table[0].ndim == 1
    }
    for vertex in (vertex for vertex in vertices if vertex.is_discrete):
        for name, kind in zip(vertex.names, vertex.form.types, strict=True):
            is_listed = (
                name in names and name not in tables and (kind != "f" or not vertex.names[1:])
            )
            if is_listed and (column := inferred.values[name]).ndim == 1:
                states = np.array(
                    vertex.form.states or ([0, 1] if kind == "b" else np.unique(column)), float
                )
                if len(states) <= _MAX_LISTED:
                    nearest = np.abs(column[:, None] - states).argmin(1)
                    tables[name] = states, np.bincount(nearest, minlength=len(states)) / len(column)
    return tables


def assemble(
    vertices: Sequence[Vertex],
    names: tuple[str, ...],
    inferred: Inferred,
    evidence: NetworkEvidence,
    num_chains: int,
) -> NetworkPosterior:
    shapes = tuple(shapes_of(vertices)[name] for name in names)
    columns = [np.asarray(inferred.values[name], float) for name in names]
    rows = np.concatenate([x.reshape(len(x), -1).T for x in columns])
    draws, indices = (
        rows.reshape(len(rows), num_chains, -1),
        by_name(names, shapes, np.arange(len(rows))),
    )
    ratios, sizes = np.ones(len(rows)), np.full(len(rows), float(rows.shape[1]))
    for k in np.flatnonzero((rows != rows[:, :1]).any(1) & (inferred.method != "exact")):
        ratios[k], sizes[k] = r_hat(draws[k]), effective_sample_size(draws[k])
        if inferred.extra_variances:
            extra_variance = np.concatenate(
                [np.ravel(inferred.extra_variances[name]) for name in names]
            )[k]
            sizes[k] /= 1 + sizes[k] * extra_variance / rows[k].var()
    exact, factor = np.full((2, len(rows)), np.nan), np.full((len(rows), 1), np.nan)
    for name, (states, shares) in (inferred.tables or {}).items():
        if name in names:
            mean = np.tensordot(shares, states, 1)
            exact[:, indices[name]] = mean, np.sqrt(np.tensordot(shares, (states - mean) ** 2, 1))
    if inferred.normal is not None and inferred.normal[0]:
        normal_rows = np.concatenate([np.ravel(indices[name]) for name in inferred.normal[0]])
        root = np.linalg.qr(np.pad(inferred.normal[2], ((0, 0), (0, 1))).T).R.T
        factor = np.full((len(rows), root.shape[1]), np.nan)
        exact[:, normal_rows], factor[normal_rows] = (
            (inferred.normal[1], np.linalg.norm(root, axis=1)),
            root,
        )
    is_poor = np.any(inferred.divergences) or ratios.max() > MAX_R_HAT or sizes.min() < MIN_ESS
    status = Status.NOT_CONVERGED * bool(is_poor and inferred.method != "exact")
    status |= Status.FAILED_EVALUATIONS * (inferred.num_failed > 0)
    status |= Status.PRIOR_MATTERS * bool(inferred.max_innovation > MAX_INNOVATION_SDS)
    kinds = {n: kind for v in vertices for n, kind in zip(v.names, v.form.types, strict=True)}
    labels = {vertex.name: vertex.labels for vertex in vertices}
    return NetworkPosterior(
        np.asarray(int(status), np.int32),  # pyright: ignore[reportArgumentType]
        Cost(np.array([inferred.num_evaluations]), np.array([inferred.num_failed])),  # pyright: ignore
        names,
        shapes,
        draws,
        rows[:, stratified_order(rows)],
        ratios,
        sizes,
        np.atleast_1d(inferred.divergences),
        inferred.method,
        evidence,
        tuple(kinds[name] != "f" for name in names),
        tuple(labels.get(name) for name in names),
        _tables(vertices, names, inferred),
        exact,
        factor,
        None if inferred.log_evidence is None else np.array(inferred.log_evidence, float),
    )
