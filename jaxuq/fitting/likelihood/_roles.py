"""What part a parameter plays, which settles its range and its default prior."""

import enum
import math

from ...distributions import Beta, Distribution, Gamma, LogNormal, LogUniform, Normal


class Role(enum.Enum):
    LOCATION = enum.auto()
    LOG_LOCATION = enum.auto()
    """Positive, with a logarithm that acts as a location."""
    SPREAD = enum.auto()
    VARIANCE = enum.auto()
    PRECISION = enum.auto()
    SHARPNESS = enum.auto()
    """The inverse of a spread."""
    POSITIVE = enum.auto()
    DEGREES_OF_FREEDOM = enum.auto()
    TAIL_INDEX = enum.auto()
    SKEW = enum.auto()
    PROBABILITY = enum.auto()

    @property
    def domain(self) -> tuple[float, float]:
        if self in (Role.LOCATION, Role.SKEW):
            return -math.inf, math.inf
        if self is Role.TAIL_INDEX:
            # Below -1 the likelihood of any data is unbounded (Smith 1985).
            return -1.0, math.inf
        return 0.0, 1.0 if self is Role.PROBABILITY else math.inf

    def default_prior(self, estimate: float, spread: float) -> Distribution:
        """Proper and weak. `spread` is that of one observation, on a location's own scale.

        Spreads get Jeffreys' prior between bounds. The upper bound keeps the variance of a
        lognormal's predictive finite, without which it would have no Sobol indices.
        """
        if self in _FACTORS:
            return LogUniform(*(factor * estimate for factor in _FACTORS[self]))
        if self is Role.LOCATION:
            return Normal(estimate, 10 * spread)
        if self is Role.LOG_LOCATION:
            return LogNormal(log_mean=math.log(estimate), log_sd=10 * spread)
        if self is Role.DEGREES_OF_FREEDOM:
            return Gamma(shape=2, rate=0.1)  # Juarez and Steel (2010).
        if self is Role.PROBABILITY:
            return Beta(0.5, 0.5)
        return Normal(0, 0.5) if self is Role.TAIL_INDEX else Normal(estimate, 5)

    def component_prior(self, estimate: float, spread: float, narrowest: float) -> Distribution:
        """For a component of a mixture, which stays as wide as this if it explains no data.

        It holds about as much as one observation does, so that such a component is still on the
        scale of the data.
        """
        if self in SPREAD_POWERS:
            return LogUniform(
                *sorted(estimate * x ** (1 / SPREAD_POWERS[self]) for x in (narrowest, 2))
            )
        if self is Role.POSITIVE:
            return LogUniform(estimate / 4, estimate * 4)
        if self is Role.SKEW:
            return Normal(estimate, 1)
        if self is Role.TAIL_INDEX:
            return Normal(0, 0.1)
        return self.default_prior(estimate, spread / 10)


LOCATIONS = (Role.LOCATION, Role.LOG_LOCATION)
SPREAD_POWERS = {Role.SPREAD: 1.0, Role.VARIANCE: 0.5, Role.PRECISION: -0.5, Role.SHARPNESS: -1.0}
"""The power of a parameter that is a spread."""

_FACTORS = {
    Role.SPREAD: (1e-2, 1e1),
    Role.VARIANCE: (1e-4, 1e2),
    Role.PRECISION: (1e-2, 1e4),
    Role.SHARPNESS: (1e-1, 1e2),
    Role.POSITIVE: (1e-3, 1e3),
}
