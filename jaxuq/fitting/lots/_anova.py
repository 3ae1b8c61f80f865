"""The one-way analysis of variance of lots of unequal sizes."""

from typing import Any

import numpy as np

from ...results import Printable, Summary, Table, format_number, jsonable

_ROWS = (
    "mean",
    "between_mean_square",
    "within_mean_square",
    "between_variance",
    "within_variance",
    "correlation",
    "effective_size",
    "mean_error",
    "naive_mean_error",
)


class Anova(Printable):
    """The one-way analysis of variance of y = mean + lot effect + specimen effect.

    Its estimates come from the method of moments, and use no priors.
    """

    sizes: Any
    """The number of observations in each lot."""
    means: Any
    """The mean of each lot."""
    scatter: Any
    """The sum of squares within the lots."""

    @classmethod
    def _of(cls, values: np.ndarray, counts: np.ndarray, lots: np.ndarray) -> "Anova":
        """From the observations, their counts, and the index of each one's lot."""
        sizes = np.bincount(lots, counts)
        means = np.bincount(lots, counts * values) / sizes
        return cls(sizes, means, np.asarray((counts * (values - means[lots]) ** 2).sum()))

    @property
    def _count(self) -> Any:
        return self.sizes.sum()

    @property
    def _weighted_lot_size(self) -> Any:
        """The mean over the observations of the size of their lot: sum(n**2) / sum(n)."""
        return (self.sizes**2).sum() / self._count

    @property
    def mean(self) -> Any:
        """The mean of all observations."""
        return (self.sizes * self.means).sum() / self._count

    @property
    def between_mean_square(self) -> Any:
        """The sum of squares between the lots, over its degrees of freedom."""
        return (self.sizes * (self.means - self.mean) ** 2).sum() / (len(self.sizes) - 1)

    @property
    def within_mean_square(self) -> Any:
        """`scatter` over its degrees of freedom."""
        return self.scatter / (self._count - len(self.sizes))

    @property
    def between_variance(self) -> Any:
        """The variance of the lot effects; 0 if the lots differ no more than by chance."""
        typical_size = (self._count - self._weighted_lot_size) / (len(self.sizes) - 1)
        return np.maximum(self.between_mean_square - self.within_mean_square, 0) / typical_size

    @property
    def within_variance(self) -> Any:
        """The variance of a specimen about the mean of its lot."""
        return self.within_mean_square

    @property
    def variance(self) -> Any:
        """The variance of a specimen from a new lot."""
        return self.between_variance + self.within_variance

    @property
    def correlation(self) -> Any:
        """The intraclass correlation, which is that between two specimens of one lot."""
        return self.between_variance / self.variance

    @property
    def effective_size(self) -> Any:
        """The number of independent observations that would estimate `mean` as precisely."""
        return self._count / (1 + (self._weighted_lot_size - 1) * self.correlation)

    @property
    def mean_error(self) -> Any:
        """The standard error of `mean`."""
        return (self.variance / self.effective_size) ** 0.5

    @property
    def naive_mean_error(self) -> Any:
        """The standard error of `mean` if all observations were taken as independent."""
        total = self.scatter + self.between_mean_square * (len(self.sizes) - 1)
        return (total / (self._count - 1) / self._count) ** 0.5

    def _summary(self) -> Summary:
        rows = [(name, format_number(getattr(self, name))) for name in _ROWS]
        return [Table(("Analysis of variance", ""), rows)]

    def to_dict(self) -> dict[str, Any]:
        return jsonable({name: getattr(self, name) for name in (*_ROWS, "sizes", "means")})
