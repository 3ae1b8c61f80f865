"""What an analysis gives the runner."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import UQError
from ..numerics import Tails
from ..results import Result
from ..runtime import PlainModule, is_concrete
from ._problem import Problem
from ._separate import SeparateSteps


class ErrorTarget(eqx.Module):
    """Stop once every standard error is within `absolute`, or within `relative` of its estimate."""

    absolute: Any
    relative: Any

    @classmethod
    def of(cls, absolute: Any, relative: Any, sampler: str) -> "ErrorTarget | None":
        given = [error for error in (absolute, relative) if error is not None]
        if not given:
            return None
        if is_concrete(given) and not all(np.ndim(x) == 0 and x > 0 for x in given):
            raise UQError(f"A target error must be a positive number, but got {given}.")
        if sampler == "lhs":
            raise UQError('A Latin hypercube cannot stop early. Use sampler="sobol" with a target.')
        return cls(*(jnp.asarray(0.0 if x is None else x * 1.0) for x in (absolute, relative)))

    def is_met(self, estimate: Array, error: Array) -> Array:
        return jnp.all(error <= jnp.maximum(self.absolute, self.relative * jnp.abs(estimate)))


class Sweep(PlainModule):
    """An analysis, as the runner sees it: a state, and how one chunk of points changes it.

    `step` sees only its index, so the same chunks may be taken in any number of calls. Step 0 also
    serves as the pilot that places bins. The state has a `failure`, a `FirstFailure`.
    """

    problem: Problem
    key: Array
    skip_failures: bool = eqx.field(static=True)
    label: ClassVar[str]

    @abc.abstractmethod
    def start(self) -> tuple[Any, Any]:
        """The tables that no step changes, and the first state."""

    @abc.abstractmethod
    def step(self, tables: Any, state: Any, index: Array) -> Any: ...

    @abc.abstractmethod
    def fork(self, state: Any) -> Any:
        """A state that has seen no point, but keeps the bins and centres that the pilot chose."""

    @abc.abstractmethod
    def merge(self, state: Any, later: Any) -> Any:
        """The state after the steps of both, where `later` began as a fork."""

    @abc.abstractmethod
    def finish(self, state: Any) -> Result: ...

    @abc.abstractmethod
    def point(self, tables: Any, step: Array, index: Array) -> list[Tails]:
        """The point behind one evaluation of a step."""

    @property
    def may_stop(self) -> bool:
        return False

    def is_precise(self, state: Any) -> Array:
        return jnp.asarray(False)

    # The rest is optional. It lets kernels be compiled once and shared among models.

    def reducer(self) -> "Sweep":
        """A sweep that forks, merges and finishes as this one does, but holds no model."""
        return self

    def starter(self) -> "Sweep":
        """A sweep that starts as this one does, but holds no model."""
        return self

    def restored(self, result: Any) -> Any:
        """This sweep's result, from that of its `reducer`."""
        return result

    @property
    def is_short(self) -> bool:
        """Whether the host should take `separate_steps`, in place of one loop of `step`."""
        return False

    @property
    def is_small(self) -> bool:
        """Whether its fused kernels do so little that compiling them fast matters most."""
        return False

    def separate_steps(self) -> SeparateSteps:
        raise NotImplementedError
