"""Distributions with named parameters, which may be given in more than one form."""

import abc
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import UQError
from ..numerics import Tails, as_float
from ._base import Condition, Distribution, Pair
from ._conversion import as_parameter
from ._parameters import describe, parameter_shape

Parameter = Any
"""A number, an array, or something uncertain: an Interval, or a distribution of either kind."""

_SPREADS = ("sd", "cov", "var", "precision")
_ALWAYS_POSITIVE = (*_SPREADS, *(f"log_{name}" for name in _SPREADS), "scale", "rate")


def sd_from(given: Mapping[str, Any]) -> Any:
    """The standard deviation, however it was given."""
    if "cov" in given:
        return abs(given["mean"]) * given["cov"]
    if "precision" in given:
        return given["precision"] ** -0.5
    return given["var"] ** 0.5 if "var" in given else given["sd"]


class Family(Distribution):
    """A parametric family. `parameters` holds the values as they were given.

    They are converted to the family's own form only inside a kernel, because an uncertain mean
    or sd has no value before then.

    A family that inherits `__init__` names it again, or type checkers would make one from fields.
    """

    parameters: dict[str, Parameter]
    """The arguments as they were given, by name."""

    _names: ClassVar[tuple[str, ...]]
    """The family's own parameters, in order."""
    _forms: ClassVar[tuple[str, ...]]
    """Accepted sets of arguments. `spread` stands for sd or cov, and `?` marks an optional one."""
    _defaults: ClassVar[Mapping[str, float]] = {}
    _positive: ClassVar[tuple[str, ...]] = ()

    def _store(self, *unnamed: Any, **arguments: Parameter) -> None:
        family = type(self).__name__
        given = {name: value for name, value in arguments.items() if value is not None}
        if unnamed or not self._accepts(list(given)):
            forms = " or ".join(f"{family}({_spell(form)})" for form in self._forms)
            cause = (
                "conventions differ between tools, so say which value is which"
                if unnamed
                else f"got {', '.join(given) or 'no arguments'}"
            )
            raise UQError(f"{family}: {cause}. Write {forms}.")
        self.parameters = {
            name: as_parameter(value, f"{family}'s {name}") for name, value in given.items()
        }
        try:
            _ = self.value_shape
        except ValueError:
            raise UQError(f"The parameters of {self!r} have shapes that do not match.") from None

    def __check_init__(self) -> None:
        self._check()

    @classmethod
    def _accepts(cls, names: list[str]) -> bool:
        def canonical(name: str) -> str:
            prefix = "log_" if name.startswith("log_") else ""
            return f"{prefix}spread" if name.removeprefix(prefix) in _SPREADS else name

        given = sorted(map(canonical, names))
        return any(
            given == sorted(w.rstrip("?") for w in form.split() if w[-1] != "?" or w[:-1] in given)
            for form in cls._forms
        )

    @classmethod
    def unchecked(cls, parameters: Mapping[str, Parameter]) -> Self:
        """A member built without the constructor's checks, for use inside kernels."""
        member = object.__new__(cls)
        object.__setattr__(member, "parameters", dict(parameters))
        return member

    @classmethod
    def _convert(cls, given: dict[str, Array]) -> dict[str, Array]:
        """The family's own parameters, from any other accepted form."""
        return given

    def _given(self, read: Callable[[Any], Any]) -> dict[str, Any]:
        return {name: read(value) for name, value in {**self._defaults, **self.parameters}.items()}

    def _values(self) -> tuple[Array, ...]:
        given = self._given(as_float)
        if set(given) != set(self._names):
            given = self._convert(given)
        return tuple(given[name] for name in self._names)

    @property
    def standard_parameters(self) -> dict[str, Array]:
        """The family's own parameters, such as the log_mean of a lognormal given by its mean."""
        _ = self.support  # Refuses uncertain parameters.
        return self.own_values()

    def own_values(self) -> dict[str, Array]:
        """`standard_parameters` without the check, for use inside kernels."""
        return dict(zip(self._names, self._values(), strict=True))

    def _requirements(self, given: Mapping[str, Any]) -> Iterator[Condition]:
        """Conditions beyond finiteness and positivity."""
        if "low" in given and "high" in given:
            yield given["low"] < given["high"], "low must be less than high"

    def _conditions(self, read: Callable[[Any], Any]) -> Iterator[Condition]:
        given = self._given(read)
        for name in self.parameters:
            yield abs(given[name]) < np.inf, f"{name} must be finite"
            if name in _ALWAYS_POSITIVE or name in self._positive:
                yield given[name] > 0, f"{name} must be positive"
        if "cov" in given:
            yield given["mean"] != 0, "cov needs a mean that is not zero, so give sd instead"
        yield from self._requirements(given)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(parameter_shape, self.parameters.values()))

    def __repr__(self) -> str:
        order = ["mean", *_SPREADS, "log_mean", *self._names, *self.parameters]
        names = sorted(self.parameters, key=order.index)
        arguments = ", ".join(f"{name}={describe(self.parameters[name])}" for name in names)
        return f"{type(self).__name__}({arguments})"


def _spell(form: str) -> str:
    words = [word for word in form.split() if not word.endswith("?")]
    return ", ".join(f"{word.replace('spread', 'sd')}=" for word in words)


class RootQuantileFamily(Family):
    """A family whose quantile needs an iterative root search. An analysis tabulates it.

    `_names` lists the shapes first, and then two parameters that only shift and scale the result.
    """

    @classmethod
    @abc.abstractmethod
    def _root(cls, position: Tails, *shapes: Array) -> Array:
        """A transform of the standard quantile that is smooth in the normal score everywhere."""

    @abc.abstractmethod
    def _from_root(self, root: Array) -> Array:
        """The quantile itself, from what `_root` gave."""

    def _shape_parameters_only(self) -> Self:
        """A member with only those parameters that decide the shapes."""
        names = self._names[:-2]
        if names[0] not in self.parameters:
            return self
        return self.unchecked({name: self.parameters[name] for name in names})

    def _shapes(self, read: Callable[[Any], Any] = as_float) -> tuple[Array, ...]:
        given = self._given(read)
        given = given if self._names[0] in given else self._convert(given)
        return tuple(given[name] for name in self._names[:-2])


class LocationScale(Family):
    """X = loc + scale Z. `_names` lists the shape parameters of Z, then loc and scale.

    A subclass describes the standard variable Z, by the methods whose names start with `_unit`.
    """

    _names: ClassVar[tuple[str, ...]] = ("loc", "scale")
    _forms: ClassVar[tuple[str, ...]] = ("loc scale", "mean spread")

    @classmethod
    def _unit_support(cls, *shapes: Array) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    @classmethod
    @abc.abstractmethod
    def _unit_logpdf(cls, z: Array, *shapes: Array) -> Array: ...

    @classmethod
    @abc.abstractmethod
    def _unit_log_tails(cls, z: Array, *shapes: Array) -> Pair: ...

    @classmethod
    @abc.abstractmethod
    def _unit_quantile(cls, position: Tails, *shapes: Array) -> Array: ...

    @classmethod
    @abc.abstractmethod
    def _unit_moments(cls, *shapes: Array) -> tuple[Any, Any]: ...

    @classmethod
    def _convert(cls, given: dict[str, Array]) -> dict[str, Array]:
        *shape_names, loc_name, scale_name = cls._names
        mean, sd = cls._unit_moments(*(given[name] for name in shape_names))
        scale = sd_from(given) / sd
        return {**given, loc_name: given["mean"] - scale * mean, scale_name: scale}

    def _support(self) -> Pair:
        *shapes, loc, scale = self._values()

        def located(z: Array) -> Array:
            # Keeps an infinite end out of the derivative.
            return jnp.where(jnp.isinf(z), z, loc + scale * jnp.where(jnp.isinf(z), 0, z))

        low, high = self._unit_support(*shapes)
        return located(as_float(low)), located(as_float(high))

    def _logpdf(self, x: Array) -> Array:
        *shapes, loc, scale = self._values()
        return self._unit_logpdf((x - loc) / scale, *shapes) - jnp.log(scale)

    def _log_tails(self, x: Array) -> Pair:
        *shapes, loc, scale = self._values()
        return self._unit_log_tails((x - loc) / scale, *shapes)

    def _quantile(self, position: Tails) -> Array:
        *shapes, loc, scale = self._values()
        return loc + scale * self._unit_quantile(position, *shapes)

    def _moments(self) -> Pair:
        *shapes, loc, scale = self._values()
        mean, sd = self._unit_moments(*shapes)
        return loc + scale * mean, scale * sd
