"""A fitted polynomial chaos, and the moments and Sobol indices that its coefficients hold."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import UQError, suggest
from ..numerics import products, sum_of_products
from ..results import Summary, Table, format_number
from ._draws import Latent, Waves
from ._kernels import inner_products
from ._polynomials import PolynomialBasis, tabulate
from ._scatter import Scatter
from ._surrogate import Surrogate

_NUM_DRAWS = 400


class ChaosLatent(Latent):
    """A least-squares polynomial. Its error is that of its coefficients and what it leaves out."""

    a: Any
    b: Any
    terms: Any
    """The degree of each column, for each term. The constant comes first."""
    factors: Any
    """Where each term's factors are in the flat table of polynomials."""
    coefficients: Any
    root: Any
    """Its product with its transpose is the covariance of the coefficients."""
    residual_sd: Any
    dof: Any
    waves: Waves

    @property
    def num_scores(self) -> int:
        return len(self.coefficients) + len(self.waves.phases)

    def _polynomials(self, x: Array) -> Array:
        return tabulate(jnp, x, self.a, self.b).reshape(len(x), -1)

    def _parts(self, x: Array) -> tuple[Array, Array]:
        values = products(self._polynomials(x), self.factors)
        mean = inner_products(values, self.coefficients[None])[:, 0]
        return mean, inner_products(values, self.root.T)

    def mean(self, x: Array) -> Array:
        return sum_of_products(self._polynomials(x), self.factors, self.coefficients)

    def moments(self, x: Array) -> tuple[Array, Array]:
        mean, modes = self._parts(x)
        return mean, jnp.square(modes).sum(1) + self.residual_sd**2

    def expansion(self, x: Array) -> tuple[Array, Array]:
        mean, modes = self._parts(x)
        return mean, jnp.concatenate([modes, self.residual_sd * self.waves(x)], axis=1)

    def joint(self, x: Array) -> tuple[Array, Array]:
        mean, modes = self.expansion(x)
        return mean, inner_products(modes, modes)


class _Spectrum:
    """One output's coefficients (term, element) over the terms of all its components."""

    def __init__(self, output: Any, scatter: Scatter | None) -> None:
        self.scatter = scatter
        self.latents, self.response = output.latents, output.response
        stacked = np.concatenate([latent.terms for latent in self.latents])
        _, first, positions = np.unique(stacked, axis=0, return_index=True, return_inverse=True)
        self.terms = stacked[np.sort(first)]
        ends = np.cumsum([len(latent.terms) for latent in self.latents])[:-1]
        self.positions = np.split(first.argsort().argsort()[positions.ravel()], ends)
        self.coefficients = self._gather([latent.coefficients for latent in self.latents])
        residuals = np.array([[latent.residual_sd**2 for latent in self.latents]])
        self.unexplained = self.response.spread(np, residuals)[0] ** 2

    def _gather(self, components: list[np.ndarray]) -> np.ndarray:
        table = np.zeros((len(self.terms), len(components)))
        for k, (positions, values) in enumerate(zip(self.positions, components, strict=True)):
            table[positions, k] = values
        coefficients = table @ np.asarray(self.response.loadings)
        coefficients[0] += self.response.centre
        return coefficients

    def shaped(self, values: np.ndarray) -> Any:
        return values.reshape(self.response.shape)[()]

    def _with_scatter(self, coefficients: np.ndarray, error_score: float = 0.0) -> np.ndarray:
        """The scatter is one more orthonormal term, whose coefficient is its sd."""
        if self.scatter is None:
            return coefficients
        sd = self.scatter.typical_sd * np.exp(self.scatter.log_error * error_score)
        return np.vstack([coefficients, sd])

    @property
    def sd(self) -> np.ndarray:
        return np.linalg.norm(self._with_scatter(self.coefficients)[1:], axis=0)

    @property
    def residual_sd(self) -> np.ndarray:
        return np.sqrt(self.unexplained + (self.scatter.typical_sd**2 if self.scatter else 0))

    @property
    def has_indices(self) -> bool:
        """Scatter that varies with the inputs interacts with them, which no term shows."""
        return self.scatter is None or not self.scatter.varies

    def shares(
        self, members: np.ndarray, coefficients: np.ndarray | None = None, error_score: float = 0.0
    ) -> np.ndarray:
        """(group, element), for `members` (group, term). NaN where the output is constant."""
        coefficients = self.coefficients if coefficients is None else coefficients
        squares = self._with_scatter(coefficients, error_score)[1:] ** 2
        variance = squares.sum(0)
        return members[:, 1:] @ squares / np.where(variance > 0, variance, np.nan)

    def bounds(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """95% over the coefficients, and wider by the variance that no term explains."""
        rng = np.random.default_rng(0)

        def draw() -> np.ndarray:
            changes = (
                latent.root @ rng.standard_normal(len(latent.root)) for latent in self.latents
            )
            pairs = zip(self.latents, changes, strict=True)
            coefficients = self._gather([latent.coefficients + c for latent, c in pairs])
            return self.shares(members, coefficients, rng.standard_normal() if self.scatter else 0)

        low, high = np.quantile([draw() for _ in range(_NUM_DRAWS)], [0.025, 0.975], axis=0)
        total = self.sd**2 + self.unexplained
        missing = self.unexplained / np.where(total > 0, total, np.nan)
        return low * (1 - missing), high * (1 - missing) + missing


class PolynomialChaos(Surrogate):
    """What `fit_pce` returns. Moments and indices are exact for the polynomial itself."""

    _basis: PolynomialBasis
    _title: ClassVar[str] = "Polynomial chaos"

    def _standardize(self, rows: Any) -> Any:
        return self._basis.standardize(self._columns, rows)

    def _dof(self, index: int) -> Any:
        latents: Any = self._outputs[index].latents
        return min(int(latent.dof) for latent in latents)

    def _read(self, read: Callable[[_Spectrum], Any], *, is_statistic: bool = True) -> Any:
        if is_statistic and self._basis.why_inexact:
            raise UQError(
                "Coefficients hold moments and indices only for independent distributions, but "
                f"{self._basis.why_inexact}. Pass this surrogate to propagate or sobol instead."
            )
        return self._by_output([read(self._spectrum(k)) for k in range(len(self._outputs))])

    def _spectrum(self, index: int) -> _Spectrum:
        return _Spectrum(self._outputs[index], self._scatters[index] if self._scatters else None)

    @property
    def _group_names(self) -> tuple[str, ...]:
        keys = ("+".join(self._key_names),) if self._key_names else ()
        return (*self._columns.names, *keys)

    @property
    def terms(self) -> Any:
        """A row for each term, with the degree of each column of the inputs."""
        return self._read(lambda spectrum: spectrum.terms.astype(int), is_statistic=False)

    @property
    def coefficients(self) -> Any:
        """One for each row of `terms`, on orthonormal polynomials."""
        return self._read(
            lambda spectrum: spectrum.coefficients.reshape(-1, *spectrum.response.shape),
            is_statistic=False,
        )

    @property
    def degree(self) -> Any:
        """The highest total degree of any term."""
        return self._read(lambda spectrum: int(spectrum.terms.sum(1).max()), is_statistic=False)

    @property
    def residual_sd(self) -> Any:
        """The size of what the polynomial leaves out, noise included."""
        return self._read(
            lambda spectrum: spectrum.shaped(spectrum.residual_sd), is_statistic=False
        )

    @property
    def mean(self) -> Any:
        """Of the output, over the inputs."""
        return self._read(lambda spectrum: spectrum.shaped(spectrum.coefficients[0]))

    @property
    def mean_error(self) -> Any:
        """The standard error of `mean`."""

        def read(spectrum: _Spectrum) -> Any:
            variances = np.array([[np.sum(latent.root[0] ** 2) for latent in spectrum.latents]])
            return spectrum.shaped(spectrum.response.spread(np, variances))

        return self._read(read)

    @property
    def sd(self) -> Any:
        """Of the output, over the inputs. It includes the scatter from a random key."""
        return self._read(lambda spectrum: spectrum.shaped(spectrum.sd))

    def _involved(self, spectrum: _Spectrum) -> np.ndarray:
        """Whether each input (row) is in each term."""
        if not spectrum.has_indices:
            raise UQError(
                "Coefficients hold indices only where the scatter is constant, but that from "
                f"{self._group_names[-1]} varies with the inputs. Pass this surrogate to sobol."
            )
        involved = np.array([spectrum.terms[:, k].any(1) for k in self._columns.slices.values()])
        if spectrum.scatter is not None:
            involved = np.pad(involved, (0, 1))
            involved[-1, -1] = True
        return involved

    def _indices(
        self, spectrum: _Spectrum, *, alone: bool, interval: bool = False
    ) -> dict[str, Any]:
        members = self._involved(spectrum)
        members = members & (members.sum(0) == 1) if alone else members
        if interval:
            values = [
                tuple(map(spectrum.shaped, ends))
                for ends in zip(*spectrum.bounds(members), strict=True)
            ]
        else:
            values = list(map(spectrum.shaped, spectrum.shares(members)))
        return dict(zip(self._group_names, values, strict=True))

    @property
    def first(self) -> Any:
        """First-order Sobol indices, by input."""
        return self._read(lambda spectrum: self._indices(spectrum, alone=True))

    @property
    def total(self) -> Any:
        """Total Sobol indices, by input."""
        return self._read(lambda spectrum: self._indices(spectrum, alone=False))

    @property
    def first_interval(self) -> Any:
        """95% intervals, which allow for the coefficients' error and for what is left out."""
        return self._read(lambda spectrum: self._indices(spectrum, alone=True, interval=True))

    @property
    def total_interval(self) -> Any:
        """95% intervals for `total`, made as those of `first_interval` are."""
        return self._read(lambda spectrum: self._indices(spectrum, alone=False, interval=True))

    def interaction(self, *names: str) -> Any:
        """The share of the variance that needs all of these inputs, and no other."""
        known = self._group_names
        for name in names:
            if name not in known:
                raise UQError(f"There is no input {name!r}. {suggest(name, known)}")
        wanted = np.array([name in names for name in known])[:, None]
        return self._read(
            lambda spectrum: spectrum.shaped(
                spectrum.shares((self._involved(spectrum) == wanted).all(0)[None])
            )
        )

    def _details(self, index: int) -> dict[str, Any]:
        spectrum = self._spectrum(index)
        details: dict[str, Any] = {
            "num_terms": len(spectrum.terms),
            "degree": spectrum.terms.sum(1).max(),
        }
        text = f"{details['num_terms']} terms up to degree {details['degree']}"
        if not self._basis.why_inexact:
            details |= {
                "mean": spectrum.shaped(spectrum.coefficients[0]),
                "sd": spectrum.shaped(spectrum.sd),
            }
            if spectrum.has_indices:
                details["first"] = self._indices(spectrum, alone=True)
                details["total"] = self._indices(spectrum, alone=False)
            text += f"; mean {format_number(details['mean'])}, sd {format_number(details['sd'])}"
        return details | {"description": text}

    def _table(self, details: dict[str, Any]) -> Summary:
        rows = [
            [
                name,
                format_number(np.round(share, 4)),
                format_number(np.round(details["total"][name], 4)),
            ]
            for name, share in details.get("first", {}).items()
        ]
        return [Table(["input", "first", "total"], rows)] if rows else []
