"""One likelihood for several levels of tests, in which each level can be left out."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..calibration import Assessment, CalibrationPlan, LogPosterior, Parameters, Values
from ..errors import UQError


class _Masked(LogPosterior):
    """The mask is an array, so that every subset of the levels runs one compiled kernel."""

    mask: Any

    def _assess(self, values: Values) -> Assessment:
        parts = []
        for k, trial in enumerate(self._trials):
            counts = self.mask[k] > 0
            # A level that is left out may give NaN here, which must not reach the gradient.
            own = {name: jnp.where(counts, x, lax.stop_gradient(x)) for name, x in values.items()}
            found = LogPosterior(
                self._parameters, (trial,), self._terms, self._errors, None
            )._assess(own)
            parts.append([jnp.where(counts, x, jnp.zeros_like(x)) for x in found[:4]])
        total, failed, squares, count = (jnp.stack(own).sum() for own in zip(*parts, strict=True))
        return Assessment(total, failed > 0, squares, count, ())


class RollUpPlan(CalibrationPlan):
    """Its densities hold the experiments that `mask` marks."""

    mask: Any = None

    def density(self, parameters: Parameters, num_nodes: int | None = None, **options: Any) -> Any:
        if self.order is not None:
            raise UQError(
                "A roll-up cannot take intervals in y beside correlated errors, such as those of a "
                "surrogate or a discrepancy. Give those tests by their midpoints, with more noise."
            )
        whole = super().density(parameters, num_nodes, **options)
        fields = {field.name: getattr(whole, field.name) for field in dataclasses.fields(whole)}
        return _Masked(**fields, mask=np.asarray(self.mask, float))
