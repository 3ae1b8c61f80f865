"""Tests of conditional independence, for discrete, continuous and mixed columns."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ...errors import UQError
from ...results import Printable, Summary, format_number, jsonable
from .._wiring import as_names
from ._columns import Cases, read_cases
from ._families import fit_family, fit_table


class IndependenceTest(Printable):
    """What `independence_test` gives."""

    method: str = eqx.field(static=True)
    """"G test", "partial correlation" or "likelihood ratio"."""
    statistic: float
    """Twice the log likelihood ratio, which for discrete columns is G."""
    df: int
    """Its degrees of freedom; 0 if the cases are too few for a test."""
    p_value: float
    """The probability of so large a statistic if the columns are independent."""
    mutual_information: float
    """The mutual information in nats, given the other columns. It is biased up by df / 2n."""

    def _summary(self) -> Summary:
        return [
            f"{self.method}: {format_number(self.statistic)} with {self.df} degrees of freedom, "
            f"p = {self.p_value:.4g}; "
            f"mutual information {format_number(self.mutual_information)} nats"
        ]

    def to_dict(self) -> dict[str, Any]:
        names = "method", "statistic", "df", "p_value", "mutual_information"
        return jsonable({name: getattr(self, name) for name in names})


def _g_statistic(columns: Cases, x: str, y: str, given: Sequence[str]) -> tuple[float, int]:
    """The G statistic and its degrees of freedom, to which states that a stratum lacks add none."""
    strata = np.zeros(columns.count, int)
    for name in given:
        joined = strata * columns.num_combinations([name]) + columns[name].coded
        strata = np.unique(joined, return_inverse=True)[1]
    counts = np.zeros((strata.max() + 1, *(columns.num_combinations([n]) for n in (x, y))), int)
    np.add.at(counts, (strata, columns[x].coded, columns[y].coded), 1)
    both, alone = (
        fit_table(table) for table in (counts.reshape(-1, counts.shape[2]), counts.sum(1))
    )
    dof = ((counts.sum(1) > 0).sum(1) - 1) @ ((counts.sum(2) > 0).sum(1) - 1)
    return 2 * (both.log_likelihood - alone.log_likelihood), int(dof)


def conditional_independence_test(
    columns: Cases, x: str, y: str, given: Sequence[str]
) -> IndependenceTest:
    """A likelihood ratio. Where the cases are too few for one, it has no degrees of freedom."""
    from scipy import special

    count, (discrete, continuous) = columns.count, columns.split([x, y, *given])
    if not continuous:
        method, (statistic, dof) = "G test", _g_statistic(columns, x, y, given)
    else:
        method, statistic, dof = "likelihood ratio", 0.0, 0
        child, other = (y, x) if columns[x].states else (x, y)
        small, large = (fit_family(columns, child, parents) for parents in (given, [*given, other]))
        if small is not None and large is not None:
            statistic = 2 * (large.log_likelihood - small.log_likelihood)
            dof = max(large.rows[~large.sparse].size - small.rows[~small.sparse].size, 0)
    statistic = max(float(statistic), 0.0)
    p_value = special.chdtrc(dof, statistic) if dof else 1.0
    if dof and not discrete:
        # The exact t test of the partial correlation r, whose 1 - r^2 is exp(-statistic / n).
        method, rest = "partial correlation", count - len(given) - 2
        p_value = special.betainc(rest / 2, 0.5, math.exp(-statistic / count))
    return IndependenceTest(method, statistic, dof, float(p_value), statistic / (2 * count))


def independence_test(
    data: Any, x: str, y: str, given: Sequence[str] = (), *, discrete: Sequence[str] | None = None
) -> IndependenceTest:
    """Whether columns `x` and `y` are independent, given some others.

    Discrete columns get the G test, continuous ones the t test of their partial correlation, and
    mixed ones a likelihood ratio of linear models. `discrete` is as in `learn_network`.

    Returns:
        An `IndependenceTest`.
    """
    names = [x, y, *as_names(given, "given")]
    if len(set(names)) < len(names):
        raise UQError("x, y and given must name different columns.")
    if hasattr(data, "keys") and set(names) <= set(data.keys()):
        data = {name: data[name] for name in names}
        discrete = discrete and [n for n in as_names(discrete, "discrete") if n in names]
    columns = read_cases(data, discrete)
    for name in names:
        columns.check(name, "independence_test")
    return conditional_independence_test(columns, x, y, names[2:])
