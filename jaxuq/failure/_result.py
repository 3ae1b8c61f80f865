"""The probability of failure, with what is known of its error."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
import scipy
from jax import Array

from ..errors import UQError, suggest
from ..results import Status, Summary, SummaryPart, Table, attributes, format_number, jsonable
from ..runtime import host_or_traced
from .epistemic._spread import Spread
from .limit_state._failure_point import Located
from .limit_state._method import EstimateHistory
from .limit_state._systems import NEEDS_A_MARGIN

_MAX_ROWS = 20
_MAX_UNCONVERGED_SHARE = 0.02


class PlottedSamples(eqx.Module):
    """Some of the evaluated points: the scalar inputs by name, and which points failed."""

    values: dict[str, Array]
    failed: Array


class Reliability(Located):
    """The probability that a limit state is at or below zero.

    With lack of knowledge among the inputs it is the average over that, and `spread` keeps the two
    apart. Bare intervals are taken at their worst.
    """

    probability: Array
    """The probability of failure."""
    beta: Array
    """The reliability index, which is minus the normal quantile of the probability."""
    _errors: tuple[Array, Array, Array]
    """The standard error, and the ends of the 95% interval."""
    method: str = eqx.field(static=True)
    """The name of the method that was used."""
    _is_chosen: bool = eqx.field(static=True)
    event: str = eqx.field(static=True)
    """What counts as failure, in words."""
    _passage: tuple[Array, Array] | None
    convergence: EstimateHistory | None
    """As the evaluations grew: `num_evaluations`, `probability`, `low` and `high`."""
    _samples: PlottedSamples
    curvatures: Array | None
    """The principal curvatures of the limit state at the design point, from SORM."""
    crash_bounds: tuple[Array, Array] | None
    """With `on_failure="skip"`, the probability if crashed runs are safe, and if they fail.

    `probability` is the second.
    """
    surrogate_draws: Array | None = None
    """From active learning, the probability under each draw of the Gaussian processes."""
    draws: Array | None = None
    """The same with the sampling error added, from which the interval is read."""
    _outer: Spread | None = None
    _names: tuple[str, ...] = eqx.field(static=True, default=())
    _members: "tuple[Reliability, ...]" = ()

    @property
    def _differentiable_value(self) -> Array:
        return self.probability

    @property
    def error(self) -> Array:
        """The standard error. For FORM and SORM it includes their distance from a sampled check."""
        return self._without_gradient(self._errors[0])

    @property
    def interval(self) -> tuple[Array, Array]:
        """A 95% confidence interval for the probability."""
        return self._without_gradient(self._errors[1:])

    @property
    def first_passage(self) -> Array | None:
        """For an array output, the probability of having failed by each index of its first axis."""
        return self._passage and self._without_gradient(self._passage[0])

    @property
    def first_passage_error(self) -> Array | None:
        """The standard error of `first_passage`."""
        return self._passage and self._without_gradient(self._passage[1])

    @property
    def components(self) -> "dict[str, Reliability]":
        """Of a system, by name."""
        return dict(zip(self._names, self._members, strict=True))

    def __getitem__(self, name: str) -> "Reliability":
        if name not in self._names:
            hint = suggest(name, self._names) if self._names else "This is not a system."
            raise KeyError(f"There is no component {name!r}. {hint}")
        return self.components[name]

    @property
    def spread(self) -> Spread | None:
        """How lack of knowledge moves the probability; None if there was no outer loop."""
        return self._outer and self._without_gradient(self._outer)

    def bounds(self, level: float | None = None) -> tuple[Any, Any]:
        """(low, high) of the probability over what is not known: see `Spread.bounds`."""
        if self.spread is None:
            raise UQError(
                "This result has no outer loop. One needs inputs of both kinds, and for a costly "
                "model or inside a JAX transformation it needs num_outer, such as 256."
            )
        return self.spread.bounds(level)

    def _run_warnings(self) -> Iterator[str]:
        if self._has(Status.FAILED_EVALUATIONS) and self.crash_bounds is not None:
            low, high = (format_number(x, 3) for x in self.crash_bounds)
            yield (
                f"{self.num_failed:,} of {self.num_evaluations:,} evaluations gave NaN or "
                f"infinity. The probability counts them as failures: it is {high}, and would be "
                f"{low} if they were all safe."
            )

    def _own_warnings(self) -> Iterator[str]:
        is_search = self.method in ("FORM", "SORM")
        sampling = "ImportanceSampling"
        if self._has(Status.NOT_A_MARGIN):
            yield f"The model gave only 0 and 1, and 0 counts as failure. {NEEDS_A_MARGIN}"
        if self._has(Status.TARGET_NOT_REACHED):
            cap = "max_runs" if self.draws is not None else "num_samples"
            yield f"The requested error was not reached. Raise {cap}, which caps the run."
        if self._has(Status.NOT_CONVERGED) and is_search:
            yield (
                f"{self.method} did not converge to a nearest point of the limit state, as at a "
                f"corner, a jump or a saddle. Use {sampling}; for a noisy model, try a larger step."
            )
        elif self._has(Status.NOT_CONVERGED):
            yield (
                "The count found far less than the search before it, so it missed a failure "
                "region. Raise num_search, or use SubsetSimulation."
            )
        if self._has(Status.SEVERAL_DESIGN_POINTS):
            betas = [beta for beta, _ in self.design_points]
            finding = "An element has several design points"
            if len(betas) > 1 and self._passage is None:
                together = format_number(scipy.special.ndtr(-np.abs(betas)).sum(), 3)
                finding = (
                    f"There are {len(betas)} design points, which together give about {together}"
                )
            yield f"{finding}, and {self.method} counts only the nearest. Use {sampling}."
        elif self._has(Status.POOR_APPROXIMATION):
            low, high = (format_number(x, 2) for x in self.interval)
            yield (
                f"Samples of the model disagree with {self.method}: the probability may be "
                f"anywhere from {low} to {high}. Use {sampling}."
            )
        if self._has(Status.FEW_FAILURES):
            yield self._few_failures(is_search)
        if self._outer is not None and self._outer.num_doubtful > _MAX_UNCONVERGED_SHARE * len(
            self._outer.low
        ):
            cause, remedy = "did not converge or missed a design point", ""
            if not is_search:
                cause, remedy = "did not converge or saw too few failures", " Raise num_samples."
            yield (
                f"At {int(self._outer.num_doubtful)} of {len(self._outer.low)} outer points the "
                f"method {cause}, so the spread is in doubt.{remedy}"
            )

    def _few_failures(self, is_search: bool) -> str:
        if is_search:
            return f"{self.method} found no limit state within reach. Confirm that by sampling."
        is_plain = self.method == "Monte Carlo"
        remedy = "Use more samples, or ImportanceSampling" if is_plain else "Use more samples"
        if self.probability > 0:
            return f"Too few independent samples failed for a firm estimate. {remedy}."
        remedy = f" {remedy}." if is_plain else ""
        bound = format_number(self.interval[1], 2)
        return f"No sample failed. Report the upper bound, {bound}, not zero.{remedy}"

    def _range(self) -> str:
        low, high = self.interval
        return (
            "no interval"
            if np.isnan(low)
            else f"{format_number(low, 3)} to {format_number(high, 3)}"
        )

    def _summary(self) -> Summary:
        how = f"{self.method} (chosen by default)" if self._is_chosen else self.method
        level = "" if np.isnan(self.interval[0]) else "95%: "
        lines: list[SummaryPart] = [
            f"Probability that {self.event}, by {how}",
            f"{format_number(self.probability, 4)} ({level}{self._range()}), "
            f"beta = {format_number(self.beta, 4)}",
        ]
        if np.isnan(self.interval[0]) and self.method in ("FORM", "SORM"):
            lines.append(
                "No sample checked this, so a failure region that the searches missed is left out. "
                "Raise num_starts, or confirm it by ActiveLearning."
            )
        if self._members:
            rows = [
                [n, format_number(c.probability, 4), c._range()] for n, c in self.components.items()
            ]
            lines += [Table(["component", "probability", "95% interval"], rows[:_MAX_ROWS])]
        lines += self._input_table()
        lines += [] if self._outer is None else self._outer._summary()
        return [*lines, *self._footer()]

    def _main_table(self) -> Table:
        events = {self.event: self, **self.components}
        rows = {
            name: attributes(result, "probability error interval beta")
            for name, result in events.items()
        }
        return Table.by_row("event", rows)

    def _case_cells(self) -> dict[str, Any]:
        cells = Table.one_row(attributes(self, "probability error interval beta")).flat_cells()
        if self._outer is not None:
            cells |= Table.one_row({"bounds": self.bounds(0.95)}).flat_cells()
        return cells | {f"probability[{n}]": x.probability for n, x in self.components.items()}

    def to_dict(self, *, level: float = 0.95) -> dict[str, Any]:
        """Plain Python values, ready for JSON. `level` is that of the spread's bounds."""
        names = (
            *("method", "event", "probability", "beta", "error", "interval", "importance"),
            *("importance_by_source", "design_point", "curvatures", "crash_bounds"),
            *("first_passage", "first_passage_error"),
        )
        content = jsonable({name: getattr(host_or_traced(self)[1], name) for name in names})
        content["spread"] = self._outer and self._outer.to_dict(level=level)
        content["components"] = {
            name: component.to_dict() for name, component in self.components.items()
        }
        return content | self._common()
