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
        parts, cumulants = [], ()
        for k, trial in enumerate(self._trials):
            is_included = self.mask[k] > 0
            # A level that is left out may give NaN here, which must not reach the gradient.
            masked_values = {
                name: jnp.where(is_included, x, lax.stop_gradient(x)) for name, x in values.items()
            }
            assessment = LogPosterior(
                self._parameters, (trial,), self._terms, self._errors, None
            )._assess(masked_values)
            parts.append([jnp.where(is_included, x, jnp.zeros_like(x)) for x in assessment[:4]])
            cumulants += assessment.cumulants
        total, failed, squares, count = (
            jnp.stack(column).sum() for column in zip(*parts, strict=True)
        )
        return Assessment(total, failed > 0, squares, count, (), cumulants)


class RollUpPlan(CalibrationPlan):
    """Its densities hold the experiments that `mask` marks."""

    mask: Any = None

    def density(self, parameters: Parameters, num_nodes: int | None = None, **options: Any) -> Any:
        if self.order is not None:
            raise UQError(
                "A roll-up cannot take intervals in y beside correlated errors, such as those of a "
                "surrogate or a discrepancy. Give those tests by their midpoints, with more noise."
            )
        full = super().density(parameters, num_nodes, **options)
        fields = {field.name: getattr(full, field.name) for field in dataclasses.fields(full)}
        return _Masked(**fields, mask=np.asarray(self.mask, float))
