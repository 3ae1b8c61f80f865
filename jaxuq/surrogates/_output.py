"""One output of a surrogate, from its standardized components to the units of the runs."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Block, Uncertain
from ..numerics import Tails
from ._draws import Latent
from ._kernels import inner_products
from ._runs import Response
from ._validation import SurrogateValidation


class SurrogateError(Uncertain):
    """The normal scores that pick one function from those that a surrogate cannot rule out."""

    size: int = eqx.field(static=True)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (Block("surrogate", "epistemic", self.value_shape, wants_score=True),)

    def realize(self, point: Sequence[Tails]) -> Array:
        return point[0].score


class Output(eqx.Module):
    """One output of a surrogate. Methods take standardized points (m, d), and give (m, size)."""

    response: Response
    latents: tuple[Latent, ...]
    noise: Any
    """For each component, the variance of a typical run's noise."""

    @property
    def num_scores(self) -> int:
        return sum(latent.num_scores for latent in self.latents) + bool(self.response.shape)

    def _combine(self, components: Sequence[Array]) -> Array:
        response = self.response
        if len(components) == 1:
            return response.centre[None] + components[0][:, None] * response.loadings
        return response.centre[None] + inner_products(jnp.stack(components, 1), response.loadings.T)

    def mean(self, x: Array) -> Array:
        return self._combine([latent.mean(x) for latent in self.latents])

    def moments(self, x: Array, noise: Any) -> tuple[Array, Array]:
        means, variances = zip(*(latent.moments(x) for latent in self.latents), strict=True)
        total = jnp.stack(variances, 1) + noise * self.noise[None]
        return self._combine(means), self.response.spread(jnp, total)

    def draw(self, x: Array, scores: Array) -> Array:
        components, used = [], 0
        for latent in self.latents:
            mean, modes = latent.expansion(x)
            latent_scores, used = scores[used : used + latent.num_scores], used + latent.num_scores
            components.append(mean + inner_products(modes, latent_scores[None])[:, 0])
        values = self._combine(components)
        return values + scores[-1] * self.response.leftover[None] if self.response.shape else values

    def joint(self, x: Array) -> tuple[Array, Array]:
        """The mean (m, size) and the covariance (m, size, m, size)."""
        means, covariances = zip(*(latent.joint(x) for latent in self.latents), strict=True)
        rows = jnp.concatenate([self.response.loadings, self.response.leftover[None]])
        stacked = jnp.stack([*covariances, jnp.ones_like(covariances[0])])
        return self._combine(means), jnp.einsum("kab,ki,kj->aibj", stacked, rows, rows)


def moments_of(subject: tuple[tuple[Output, ...], Array], x: Array) -> list[tuple[Array, Array]]:
    return [output.moments(x, subject[1]) for output in subject[0]]


def means_of(outputs: tuple[Output, ...], x: Array) -> list[Array]:
    return [output.mean(x) for output in outputs]


def draw_of(outputs: tuple[Output, ...], x: Array, scores: Array) -> list[Array]:
    ends = np.cumsum([output.num_scores for output in outputs])
    parts = zip(outputs, ends, strict=True)
    return [output.draw(x, scores[end - output.num_scores : end]) for output, end in parts]


def draws_of(subject: tuple[tuple[Output, ...], Array], x: Array) -> list[Array]:
    return jax.vmap(lambda scores: draw_of(subject[0], x, scores), out_axes=1)(subject[1])


def validation_of(
    method: str, response: Response, y: np.ndarray, residuals: Any, variances: Any
) -> SurrogateValidation:
    """From each component's residuals and variances, shaped (component, run)."""
    components = response.components(y) - np.asarray(residuals)
    predicted = response.centre + components.T @ response.loadings
    sd = response.spread(np, np.asarray(variances).T)
    return SurrogateValidation(method, y, predicted.reshape(y.shape), sd.reshape(y.shape))
