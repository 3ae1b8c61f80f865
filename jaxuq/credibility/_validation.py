"""The result of `validate`."""

import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from ..errors import UQError
from ..inference import by_name
from ..propagation import AreaMetric, pooled_area
from ..results import Result, Status, Summary, Table, format_number, jsonable
from ._metrics import ClassicalTests, KLDivergence, divergence_of, tests_of

_NEEDS = {
    "log_evidence": "noise that is not zero",
    "log_bayes_factor": "alternative=, the density of the output if the model is wrong",
    "log_bayes_factors": "alternative=, the density of the output if the model is wrong",
    "tolerance": "tolerance=, the difference that counts as agreement",
}
_MAX_ROWS = 12


def _member(name: str, doc: str, *, is_shaped: bool = False) -> Any:
    def read(self: "Validation") -> Any:
        if name not in self._members:
            need = _NEEDS.get(name.removesuffix("_error"), _NEEDS["tolerance"])
            raise UQError(f"This validation has no {name}. That needs {need}.")
        return self._shaped(self._members[name]) if is_shaped else self._members[name]

    return property(read, doc=doc)


class Validation(Result):
    """How well a model predicts tests that it has not seen.

    What belongs to each observation is shaped like y, and is a dict if y is. Names that end in
    `_error` are standard errors of the sampling, from 16 replicates.
    """

    _members: dict[str, Any]
    _log_each: Any
    alternative: Any
    """The density of the output if the model is wrong; None if there is none."""
    x: dict[str, Any]
    """The columns of the tests that are exact."""
    prior_confidence: Any
    """The probability that the model is right, before these tests."""
    names: tuple[str, ...] = eqx.field(static=True)
    """The outputs that were observed; the one name is "" if y is no dict."""
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """The shape of each of them in one test."""
    hypothesis: str = eqx.field(static=True)
    """"equality" or "interval"."""
    roles: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """Each source, and whether it was drawn as "shared", or for each "specimen" or "test"."""
    _findings: tuple[str, ...] = eqx.field(static=True)

    log_evidence = _member(
        "log_evidence", "The log probability of all the tests together, under the model."
    )
    log_evidence_error = _member("log_evidence_error", "The standard error of `log_evidence`.")
    log_bayes_factor = _member("log_bayes_factor", "The logarithm of `bayes_factor`.")
    log_bayes_factor_error = _member(
        "log_bayes_factor_error", "The standard error of `log_bayes_factor`."
    )
    log_bayes_factors = _member("log_bayes_factors", "The logarithms of `bayes_factors`.")
    reliability = _member(
        "reliability",
        "The probability that the model agrees with each observation to within `tolerance`.",
        is_shaped=True,
    )
    reliability_error = _member(
        "reliability_error", "The standard error of `reliability`.", is_shaped=True
    )
    mean_reliability = _member(
        "mean_reliability", "The mean of `reliability` over the observations."
    )
    mean_reliability_error = _member(
        "mean_reliability_error", "The standard error of `mean_reliability`."
    )
    joint_reliability = _member(
        "joint_reliability",
        "The probability that the model agrees with all the observations at once.",
    )
    joint_reliability_error = _member(
        "joint_reliability_error", "The standard error of `joint_reliability`."
    )
    tolerance = _member(
        "tolerance",
        "The difference that counts as agreement, for each observation.",
        is_shaped=True,
    )
    mean = _member(
        "mean", "The mean of each measurement, as the model predicts it.", is_shaped=True
    )
    sd = _member(
        "sd",
        "The sd of each measurement, as the model predicts it, noise included.",
        is_shaped=True,
    )
    samples = _member(
        "samples", "Joint draws of all the measurements, along a first axis.", is_shaped=True
    )

    def _shaped(self, flat: Any) -> Any:
        parts = by_name(self.names, self.shapes, flat)
        return parts.get("", parts)

    def _holds(self, name: str) -> bool:
        """Whether it holds a member, such as "log_bayes_factor" or "reliability"."""
        return name in self._members

    @property
    def num_tests(self) -> int:
        """The number of rows of y."""
        return len(self._members["low"])

    @property
    def observed(self) -> tuple[Any, Any]:
        """The (low, high) of each observation."""
        return self._shaped(self._members["low"]), self._shaped(self._members["high"])

    @property
    def bayes_factor(self) -> Any:
        """How many times likelier all the tests are under the model than under the alternative."""
        with np.errstate(over="ignore"):
            return np.exp(self.log_bayes_factor)

    @property
    def bayes_factors(self) -> Any:
        """The Bayes factor of each test by itself.

        Their product is right only if the tests share no draw.
        """
        with np.errstate(over="ignore"):
            return np.exp(self.log_bayes_factors)

    @property
    def confidence(self) -> Any:
        """The probability that the model is right, and not the alternative."""
        from scipy.special import expit, logit

        return expit(self.log_bayes_factor + logit(self.prior_confidence))

    @property
    def first_passage(self) -> Any:
        """The reliability at all times up to each: along an array output, or else the tests."""
        _ = self.reliability
        if "first_passage" not in self._members:
            raise UQError("The tests are of several specimens. Make each one's series an array.")
        return self._shaped(self._members["first_passage"])

    @property
    def cumulative(self) -> Any:
        """The expected share of the times up to each at which the model agrees."""

        def running(reliability: Any) -> Any:
            flat = (
                reliability.reshape(len(reliability), -1) if reliability.ndim > 1 else reliability
            )
            with np.errstate(invalid="ignore"):
                return (np.nancumsum(flat, -1) / np.isfinite(flat).cumsum(-1)).reshape(
                    reliability.shape
                )

        each = self.reliability
        return {n: running(x) for n, x in each.items()} if isinstance(each, dict) else running(each)

    @property
    def u_values(self) -> tuple[Any, Any]:
        """The predicted CDF at each observation's (low, high): uniform, if the model is right."""
        below, above = self._members["below"], self._members["above"]
        is_point = self._members["low"] == self._members["high"]
        return self._shaped(below), self._shaped(np.where(is_point, below, 1 - above))

    def _pooled(self) -> tuple[Any, Any]:
        """`u_values` of all that was measured, flat."""
        low, high, below, above = (self._members[n] for n in ("low", "high", "below", "above"))
        is_seen = np.isfinite(low) | np.isfinite(high)
        return below[is_seen], np.where(low == high, below, np.maximum(1 - above, below))[is_seen]

    @property
    def area(self) -> AreaMetric:
        """The area metric of the pooled u-values, from 0 to 0.5."""
        return pooled_area(*self._pooled())

    def _exact_tails(self) -> tuple[Any, Any]:
        is_point = self._members["low"] == self._members["high"]
        return self._members["below"][is_point], self._members["above"][is_point]

    def kl_divergence(self) -> KLDivergence:
        """The divergence of the exact observations' u-values from the uniform distribution."""
        return divergence_of(*self._exact_tails())

    def classical_tests(self) -> ClassicalTests:
        """The tests on the normal scores of the exact observations, taken as independent."""
        from scipy import stats

        below, above = (np.maximum(tail, 1e-300) for tail in self._exact_tails())
        scores = np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))
        return tests_of(scores, stats.kstest(below, "uniform") if below.size else None)

    def _run_warnings(self) -> Iterator[str]:
        if self._has(Status.FAILED_EVALUATIONS):
            yield (
                f"{self.num_failed:,} of {self.num_evaluations:,} evaluations gave NaN or "
                "infinity. They count as predictions that miss the test."
            )

    def _own_warnings(self) -> Iterator[str]:
        yield from self._findings

    def _overall_cells(self) -> list[tuple[str, str, str]]:
        """Rows of a name, a value and its standard error."""
        rows = []
        if self._holds("log_bayes_factor"):
            factor, confidence, error = (
                self.bayes_factor,
                self.confidence,
                self.log_bayes_factor_error,
            )
            slope = confidence * (1 - confidence)
            rows += [
                ("Bayes factor", factor, factor * error),
                ("confidence", confidence, slope * error),
            ]
        elif self._holds("log_evidence"):
            rows += [("log evidence", self.log_evidence, self.log_evidence_error)]
        for scope in ("mean", "joint") if self._holds("reliability") else ():
            name = f"{scope}_reliability"
            rows += [(f"{scope} reliability", self._members[name], self._members[f"{name}_error"])]
        cells = [
            (name, format_number(value, 4), format_number(error, 2)) for name, value, error in rows
        ]
        return [*cells, ("area metric, u-pooled", format_number(self.area.value, 3), "")]

    def _observation_cells(self, max_rows: int) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
        """A header, and a row for each of the first observations."""
        members, rows = self._members, []
        labels = [
            (f" {name}" if name else "") + (f" {list(index)}" if shape else "")
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]
        for index in itertools.islice(np.ndindex(members["low"].shape), max_rows):
            low, high = format_number(members["low"][index]), format_number(members["high"][index])
            row = [
                f"test {index[0] + 1}{labels[index[1]]}",
                low if low == high else f"{low} to {high}",
            ]
            row += [format_number(members["mean"][index]), format_number(members["sd"][index], 3)]
            if self._holds("log_bayes_factors"):
                row.append("" if index[1] else format_number(self.bayes_factors[index[0]], 3))
            if self._holds("reliability"):
                row.append(format_number(members["reliability"][index], 3))
            rows.append(tuple(row))
        header = ["", "observed", "predicted", "sd"]
        if self._holds("log_bayes_factors"):
            header.append("Bayes factor")
        if self._holds("reliability"):
            header.append("reliability")
        return tuple(header), rows

    def _summary(self) -> Summary:
        lines = [
            Table(
                (f"{self.num_tests:,} tests", "estimate", "standard error"), self._overall_cells()
            )
        ]
        more = self._members["low"].size - _MAX_ROWS
        each = [Table(*self._observation_cells(_MAX_ROWS))]
        each = [*each, f"and {more:,} more"] if more > 0 else each
        return [*lines, "", *each, *self._footer()]

    def _main_table(self) -> Table:
        names = ["mean", "sd"]
        if self._holds("reliability"):
            names += ["reliability", "reliability_error"]
        columns = {f"observed_{end}": self._members[end] for end in ("low", "high")}
        columns |= {name: self._members[name] for name in names}
        shaped = {name: self._shaped(column) for name, column in columns.items()}
        by_test = {f"x_{name}": column for name, column in self.x.items() if np.ndim(column) == 1}
        if self._holds("log_bayes_factors"):
            by_test["bayes_factor"] = self.bayes_factors
        if self.names == ("",):
            return Table.by_column("test", shaped | by_test)
        each = {n: {c: column[n] for c, column in shaped.items()} | by_test for n in self.names}
        return Table.stacked(
            "output",
            {
                name: Table.by_column("test", columns_of_output)
                for name, columns_of_output in each.items()
            },
        )

    def to_dict(self) -> dict[str, Any]:
        hidden = ("low", "high", "below", "above", "samples")
        names = [name for name in self._members if name not in hidden]
        names += ["observed", "u_values", "hypothesis", "num_tests"]
        if self._holds("log_bayes_factor"):
            names += ["bayes_factor", "confidence"]
        if self._holds("reliability"):
            names.append("cumulative")
        fields = {name: getattr(self, name) for name in names}
        return jsonable(
            fields | {"area": self.area.value, "roles": dict(self.roles), **self._common()}
        )
