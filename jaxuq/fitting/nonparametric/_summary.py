"""Summaries and warnings for inputs that are built from data or from expert judgement."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...results import Summarized
from ...runtime import is_concrete


class SummarizedInput(Summarized):
    """An input that prints as its summary, but has a short `repr` for messages that quote it.

    Subclasses hold numbers and build their texts on demand. Stored text would be a static field,
    and each new text would recompile every kernel.
    """

    def _own_warnings(self) -> Iterator[str]:
        return iter(())

    @property
    def warnings(self) -> list[str]:
        """The problems that need attention, each with its remedy."""
        return list(self._own_warnings())

    def _listed_warnings(self) -> list[str]:
        return self.warnings

    @property
    def ok(self) -> bool:
        """Whether there is no warning."""
        return not self.warnings

    def __str__(self) -> str:
        return self.summary() if is_concrete(self) else f"{type(self).__name__}(traced)"

    def __format__(self, specification: str) -> str:
        """Format as the `repr`, since a table would not fit in a line such as a list of priors."""
        return format(repr(self), specification)


def summary_rows(distribution: Any) -> list[list[str]]:
    """`summary_statistics`, as the rows of a table."""
    return [[name, f"{value:.5g}"] for name, value in summary_statistics(distribution).items()]


def summary_statistics(distribution: Any) -> dict[str, float]:
    """The mean, the sd, and the 5%, 50% and 95% quantiles."""
    quantiles = np.asarray(distribution.ppf([0.05, 0.5, 0.95]), float)
    moments = {"mean": float(distribution.mean), "sd": float(distribution.sd)}
    return {**moments, **dict(zip(("5%", "50%", "95%"), quantiles.tolist(), strict=True))}
