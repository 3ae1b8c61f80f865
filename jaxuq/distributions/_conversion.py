"""Accepting what users give where a distribution or a parameter is expected."""

from collections.abc import Callable
from typing import Any

from ..errors import UQError
from ._base import Distribution
from ._parameters import Unknown, as_number, is_foreign_distribution
from ._uncertain import Uncertain

Converter = Callable[[Any], Uncertain]
_from_foreign: Converter


def converts_foreign(converter: Converter) -> Converter:
    """Registers the conversion of other libraries' distributions.

    It makes jaxuq's families, which themselves accept such distributions, so it cannot be imported.
    """
    global _from_foreign
    _from_foreign = converter
    return converter


def _with_remedy(value: Uncertain) -> str:
    name = type(value).__name__
    name = f"{'an' if name[0] in 'AEIO' else 'a'} {name}"
    if value.has_predictive:
        return f"{name}. Pass its .predictive, which pools variability with lack of knowledge"
    if value.unwrapped is not value:
        return f"{name}. Put epistemic outermost, as in epistemic(Truncated(Normal(0, 1), 0))"
    if value.certain_range is not None:
        return f"{name}. If all its values are equally likely, write Uniform(low, high)"
    return f"{name}. Use it as an input of its own, or pass Empirical with draws from it"


def as_uncertain(value: Any) -> Uncertain:
    """`value` itself, or the jaxuq equal of a frozen SciPy or a NumPyro distribution."""
    if isinstance(value, Uncertain):
        return value
    if not is_foreign_distribution(value):
        raise UQError(f"Expected a distribution, such as Normal(0, 1), but got {value!r}.")
    return _from_foreign(value)


def as_distribution(value: Any) -> Distribution:
    """`value` itself, or the jaxuq equal of a frozen SciPy or a NumPyro distribution."""
    value = as_uncertain(value)
    if not isinstance(value, Distribution):
        raise UQError(
            f"Expected one distribution, such as Normal(0, 1), but got {_with_remedy(value)}."
        )
    return value


def as_parameter(value: Any, what: str) -> Any:
    if is_foreign_distribution(value):
        value = as_uncertain(value)
    if isinstance(value, Uncertain) and any(block.picks_key for block in value.blocks):
        raise UQError(f"{what} cannot be a RandomKey, which is no number. Give it a distribution.")
    return Unknown(value) if isinstance(value, Uncertain) else as_number(value, what)
