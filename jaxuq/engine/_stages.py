"""The compiled parts of a sweep that the host drives."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ..kernels import Kernel, Prepared, brief_jit, remembers_points
from ..runtime import local_devices, one_device
from ._sweep import Sweep

Advance = Callable[[Any, int, int], Any]
"""From a state, and the first step and the one to stop before, to the state after them."""


@brief_jit
def _start(sweep: Sweep) -> tuple[Any, Any]:
    return sweep.start()


@functools.partial(Kernel, purpose="hot", donates=(2,))
def _advance(sweep: Sweep, tables: Any, state: Any, span: Array) -> Any:
    return lax.fori_loop(span[0], span[1], lambda i, s: sweep.step(tables, s, i), state)


def _first_step(sweep: Sweep) -> Any:
    return sweep.step(*sweep.start(), np.int32(0))  # pyright: ignore[reportArgumentType]


@functools.partial(Kernel, purpose="brief", donates=(1,))
def _finish(sweep: Sweep, state: Any) -> Any:
    return sweep.finish(state)


@brief_jit
def _fork(sweep: Sweep, state: Any) -> Any:
    return sweep.fork(state)


@functools.partial(Kernel, purpose="brief", donates=(1,))
def _merge(sweep: Sweep, state: Any, later: Any) -> Any:
    return sweep.merge(state, later)


@brief_jit
def _is_precise(sweep: Sweep, state: Any) -> Array:
    return sweep.is_precise(state)


def tables_of(sweep: Sweep) -> Any:
    with one_device():
        return _start(sweep)[0]


class Stages:
    """Each kernel compiles in the background while the next is traced.

    A short sweep takes each step as several kernels, of which only one holds the model, so an
    edited formula compiles little. A long one fuses them into one loop, for speed. Either way,
    finishing and merging know neither the model nor the inputs if the sweep has a `reducer`.
    """

    advance: list[Advance]
    """One for each device."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.reducer, devices = sweep, sweep.reducer(), local_devices()
        self._is_portable = bool(devices)
        # A store knows points to the last bit, and other kernels may round them otherwise.
        is_fused = self._is_portable or not sweep.is_short or remembers_points(sweep.problem)
        with one_device():
            self.start = self._fuse(devices) if is_fused else self._separate()
            self._is_large = sum(x.size for x in jax.tree.leaves(self.shapes)) > 2**20
            self.finish = self._on_state(_finish)

    def _fuse(self, devices: Sequence[Any]) -> Callable[[], Any]:
        first = _start.compiled_as("tiny" if self.sweep.is_small else "brief")
        start = first.prepare(self.sweep.starter(), moves=self._is_portable)
        tables, self.shapes = start.shapes
        span = np.zeros(2, np.int32)
        loop = _advance.compiled_as("brief" if self.sweep.is_small else "hot")
        advance = loop.prepare(
            self.sweep, like=(tables, self.shapes, span), moves=self._is_portable
        )
        self.runs_alone = advance.runs_alone
        if devices:
            start, advance = start.on(devices[0]), advance.on(devices[0])

        def take(kernel: Prepared[Any], tables: Any, state: Any, first: int, stop: int) -> Any:
            return kernel(tables, state, np.array([first, stop], np.int32))

        def begin() -> Any:
            tables, state = start()
            self.advance = [functools.partial(take, advance, tables)]
            for device in devices[1:]:
                on_device = advance.on(device), jax.device_put(tables, device)
                self.advance.append(functools.partial(take, *on_device))
            return state

        return begin

    def _separate(self) -> Callable[[], Any]:
        steps = self.sweep.separate_steps()
        self.shapes, self.runs_alone = steps.start.shapes, steps.runs_alone

        def take(state: Any, first: int, stop: int) -> Any:
            return functools.reduce(steps.take, range(first, stop), state)

        self.advance = [take]
        return steps.start

    def _on_state(self, function: Kernel[..., Any], count: int = 1) -> Prepared[Any]:
        # One that serves all models is compiled once on a machine, and may as well be fast.
        is_shared = self.reducer.problem.inputs is None and function is _finish
        purpose = "tiny" if self.sweep.is_small else "brief"
        kernel = function.compiled_as("hot" if is_shared or self._is_large else purpose)
        with one_device():
            return kernel.prepare(self.reducer, like=[self.shapes] * count, moves=self._is_portable)

    @functools.cached_property
    def lanes(self) -> tuple[Prepared[Any], Prepared[Any]]:
        """The kernels that fork a state, and that merge two."""
        return self._on_state(_fork), self._on_state(_merge, 2)

    @functools.cached_property
    def is_precise(self) -> Prepared[Array]:
        return self._on_state(_is_precise)

    def digest(self) -> bytes:
        """Of the code and the numbers that make and advance the state, the model's included."""
        with one_device():
            return brief_jit(_first_step).digest(self.sweep)
