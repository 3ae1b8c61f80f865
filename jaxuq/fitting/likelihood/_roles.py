"""The role of a parameter in its family, which determines its domain and its default prior."""

import enum
import math

from ...distributions import Beta, Distribution, Gamma, LogNormal, LogUniform, Normal


class Role(enum.Enum):
    LOCATION = enum.auto()
    LOG_LOCATION = enum.auto()
    """A positive parameter whose logarithm acts as a location, such as a Weibull's scale."""
    SPREAD = enum.auto()
    VARIANCE = enum.auto()
    PRECISION = enum.auto()
    INVERSE_SPREAD = enum.auto()
    """A parameter whose reciprocal acts as a spread, such as a Weibull's shape."""
    POSITIVE = enum.auto()
    DEGREES_OF_FREEDOM = enum.auto()
    TAIL_INDEX = enum.auto()
    SKEW = enum.auto()
    PROBABILITY = enum.auto()
    MEAN_COUNT = enum.auto()
    """A Poisson's mean, whose estimate may be zero."""
    NUM_TRIALS = enum.auto()
    """A binomial's n, which is always fixed."""

    @property
    def domain(self) -> tuple[float, float]:
        if self in (Role.LOCATION, Role.SKEW):
            return -math.inf, math.inf
        if self is Role.TAIL_INDEX:
            # Below -1 the likelihood of any data is unbounded (Smith 1985).
            return -1.0, math.inf
        return 0.0, 1.0 if self is Role.PROBABILITY else math.inf

    def default_prior(self, estimate: float, spread: float) -> Distribution:
        """A proper, weakly informative prior, scaled to the `estimate`.

        `spread` is that of one observation, on the scale of the location. A spread parameter gets a
        truncated Jeffreys prior. Its upper bound keeps the variance of a lognormal's predictive
        finite, without which it would have no Sobol indices.
        """
        if self in _PRIOR_BOUND_FACTORS:
            return LogUniform(*(factor * estimate for factor in _PRIOR_BOUND_FACTORS[self]))
        if self is Role.LOCATION:
            return Normal(estimate, 10 * spread)
        if self is Role.LOG_LOCATION:
            return LogNormal(log_mean=math.log(estimate), log_sd=10 * spread)
        if self is Role.DEGREES_OF_FREEDOM:
            return Gamma(shape=2, rate=0.1)  # Juarez and Steel (2010).
        if self is Role.PROBABILITY:
            return Beta(0.5, 0.5)
        if self is Role.MEAN_COUNT:
            return Gamma(shape=0.5, scale=1e3 * max(estimate, 1))  # Jeffreys', made proper.
        return Normal(0, 0.5) if self is Role.TAIL_INDEX else Normal(estimate, 5)

    def component_prior(
        self, estimate: float, spread: float, min_spread_ratio: float
    ) -> Distribution:
        """The default prior in a mixture, which is about as informative as one observation.

        A component that explains no data keeps its prior, and so stays on the scale of the data.
        Its spread lies between `min_spread_ratio` and 2 times that of the `estimate`.
        """
        if self in SPREAD_POWERS:
            return LogUniform(
                *sorted(
                    estimate * ratio ** (1 / SPREAD_POWERS[self]) for ratio in (min_spread_ratio, 2)
                )
            )
        if self is Role.POSITIVE:
            return LogUniform(estimate / 4, estimate * 4)
        if self is Role.SKEW:
            return Normal(estimate, 1)
        if self is Role.TAIL_INDEX:
            return Normal(0, 0.1)
        return self.default_prior(estimate, spread / 10)


LOCATIONS = (Role.LOCATION, Role.LOG_LOCATION)
SPREAD_POWERS = {
    Role.SPREAD: 1.0,
    Role.VARIANCE: 0.5,
    Role.PRECISION: -0.5,
    Role.INVERSE_SPREAD: -1.0,
}
"""For each role, the power p for which parameter**p is a spread."""

_PRIOR_BOUND_FACTORS = {
    Role.SPREAD: (1e-2, 1e1),
    Role.VARIANCE: (1e-4, 1e2),
    Role.PRECISION: (1e-2, 1e4),
    Role.INVERSE_SPREAD: (1e-1, 1e2),
    Role.POSITIVE: (1e-3, 1e3),
}
