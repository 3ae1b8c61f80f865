"""The one loop behind every sampling analysis: make a chunk of points, evaluate it, reduce it."""

import abc
import functools
import time
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import EvaluationError, UQError, check_count, warn
from .._progress import Progress
from .._results import Result, Status
from .._tracing import is_concrete, is_eager
from ..numerics import Tails
from ._problem import Problem
from ._samplers import NUM_REPLICATES
from ._split import Skeleton, split

MAX_SAMPLES = NUM_REPLICATES * (2**32 - 2**24)
_MAX_STEPS = 2**31 - 1
_SEGMENT_SECONDS = 0.25


class Target(eqx.Module):
    """Stop once every standard error is within `absolute`, or within `relative` of its estimate."""

    absolute: Any
    relative: Any

    @classmethod
    def of(cls, absolute: Any, relative: Any, sampler: str) -> "Target | None":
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


class Sweep(eqx.Module):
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
    def finish(self, state: Any) -> Result: ...

    @abc.abstractmethod
    def point(self, tables: Any, step: Array, index: Array) -> list[Tails]:
        """The point behind one evaluation of a step."""

    @property
    def may_stop(self) -> bool:
        return False

    def is_precise(self, state: Any) -> Array:
        return jnp.asarray(False)


def chunk_points(width: int, requested: int | None, *, cpu_points: int = 2**14) -> int:
    """The points in a chunk, a power of two, when each needs `width` floats.

    A CPU is fastest with a chunk in its cache. A GPU needs enough points to fill it.
    """
    if requested is not None:
        points = check_count("chunk_size", requested, 2**28)
    elif jax.default_backend() == "cpu":
        points = min(cpu_points, max(2**19 // width, min(1024, 2**23 // width)))
    else:
        points = min(2**22, 2**26 // width)
    return 1 << (max(points, NUM_REPLICATES).bit_length() - 1)


def chunk_length(points: int, num_samples: int) -> int:
    """The positions per replicate in a chunk of at most `points`."""
    needed = 1 << (-(-num_samples // NUM_REPLICATES) - 1).bit_length()
    return min(points // NUM_REPLICATES, max(needed, 64))


def _start(skeleton: Skeleton, arrays: Sequence[Array]) -> tuple[Any, Any]:
    return skeleton.fill(arrays).start()


def _advance(
    skeleton: Skeleton, arrays: Sequence[Array], tables: Any, state: Any, span: Array
) -> tuple[Any, Array]:
    sweep = skeleton.fill(arrays)
    state = lax.fori_loop(span[0], span[1], lambda i, s: sweep.step(tables, s, i), state)
    return state, sweep.is_precise(state)


def _finish(skeleton: Skeleton, arrays: Sequence[Array], state: Any) -> Result:
    return skeleton.fill(arrays).finish(state)


@functools.cache
def _stages(backend: str) -> tuple[Any, Any, Any]:
    # Full-width vectors, where the CPU has them. Only an outermost jit may set this.
    options = {"xla_cpu_prefer_vector_width": 512} if backend == "cpu" else None
    compile_ = functools.partial(jax.jit, static_argnums=0)
    advance = compile_(_advance, donate_argnums=3, compiler_options=options)
    return compile_(_start), advance, compile_(_finish, donate_argnums=2)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_traced(skeleton: Skeleton, num_steps: int, arrays: Sequence[Array]) -> Result:
    sweep = skeleton.fill(arrays)
    tables, state = sweep.start()

    # Recomputing a chunk in reverse mode keeps memory independent of its intermediates.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(carry: tuple[Any, Array], index: Array) -> tuple[tuple[Any, Array], None]:
        state, stopped = carry
        if not sweep.may_stop:
            return (sweep.step(tables, state, index), stopped), None
        state = lax.cond(stopped, lambda s: s, lambda s: sweep.step(tables, s, index), state)
        at_doubling = index & (index + 1) == 0
        return (state, stopped | (at_doubling & sweep.is_precise(state))), None

    (state, _), _ = lax.scan(
        step, (state, jnp.asarray(False)), jnp.arange(num_steps, dtype=np.int32)
    )
    return sweep.finish(state)


def _run_eagerly(sweep: Sweep, num_steps: int, bar: Progress) -> Result:
    """In segments of a fraction of a second, so that the bar moves and Ctrl-C is heard."""
    start, advance, finish = _stages(jax.default_backend())
    arrays, skeleton = split(sweep)
    tables, state = start(skeleton, arrays)
    done, length = 0, 1
    while done < num_steps:
        # The error is checked at each doubling, where Sobol' points are best balanced.
        doubling = 1 << done.bit_length()
        stop = min(done + length, doubling if sweep.may_stop else num_steps, num_steps)
        began = time.perf_counter()
        state, precise = advance(skeleton, arrays, tables, state, np.array([done, stop], np.int32))
        if precise and stop == doubling:
            break
        pace = (time.perf_counter() - began) / (stop - done)
        done, length = stop, max(1, int(_SEGMENT_SECONDS / max(pace, 1e-6)))
        bar.update(bar.total * done // num_steps)
    failure = jax.device_get(state.failure)
    with warnings.catch_warnings():
        # Only the large tables of the state find a place in the result.
        warnings.filterwarnings("ignore", "Some donated buffers were not usable")
        result = finish(skeleton, arrays, state)
    if int(result.status) & Status.FAILED_EVALUATIONS:
        _raise_unless_skipping(sweep, tables, failure, result)
    return result


def _raise_unless_skipping(sweep: Sweep, tables: Any, failure: Any, result: Result) -> None:
    some_worked = result.num_failed < result.num_evaluations
    if sweep.skip_failures and some_worked:
        return
    where = sweep.problem.describe(sweep.point(tables, failure.step, failure.index))
    remedy = ' To go on without them, pass on_failure="skip".' if some_worked else ""
    raise EvaluationError(
        f"The model gave NaN or infinity at {result.num_failed:,} of {result.num_evaluations:,} "
        f"points. One of them: {where}.{remedy}"
    )


def run(sweep: Sweep, *, num_steps: int, num_evaluations: int, progress: bool | None) -> Any:
    """Run `sweep` to its end. An eager call raises and warns; a traced one only sets the status."""
    if num_steps > _MAX_STEPS:
        raise UQError(f"{num_evaluations:,} evaluations need too many chunks. Raise chunk_size.")
    if not is_eager():
        arrays, skeleton = split(sweep)
        return _run_traced(skeleton, num_steps, arrays)
    with Progress(sweep.label, num_evaluations, progress) as bar:
        result = _run_eagerly(sweep, num_steps, bar)
    for text in result.warnings:
        warn(text)
    return result
