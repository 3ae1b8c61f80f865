"""A function of one sample that stays within the memory budget, however it is mapped.

One primitive holds the function, and `vmap` only adds an axis to it. When it is lowered, all the
axes are known, whichever analysis or user made them. It then runs as plain `vmap`s if those fit,
and otherwise slice after slice. Its derivatives are the same primitive around other functions, so
reverse mode keeps the intermediates of one slice at a time.
"""

import contextvars
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from ..errors import UQError
from ..runtime import (
    FEWEST_MATRICES,
    IN_SLICES,
    format_bytes,
    memory_budget,
    memory_share,
    on_cpu,
    uses_lapack,
    waits_on_pool,
)
from ._footprint import compiled_bytes, peak_bytes, residual_bytes, vmapped

T = TypeVar("T")
Axes = tuple[tuple[bool, ...], ...]

_CACHED_BYTES = 2**23
"""On a CPU, slices of whole analyses run fastest at about this size."""


@dataclasses.dataclass(frozen=True)
class _Limits:
    """In bytes, for a slice and for one sample.

    Attributes:
        per_sample: past this it refuses. None for a whole analysis, whose model does that itself.
        num_later: how many samples a `vmap` around a derivative may yet make of each.
        is_reversed: whether it is a transposed derivative, for the refusal to say.
    """

    per_slice: int
    per_sample: int | None
    num_later: int
    is_reversed: bool = False


@dataclasses.dataclass(frozen=True)
class _Map:
    """The axes that `vmap`s have added, the outermost first.

    Attributes:
        operands, results: for each, which of the axes it has in front. An operand is shared along
            the others, and a result is summed along them.
    """

    shape: tuple[int, ...]
    operands: Axes
    results: Axes

    @property
    def varies(self) -> tuple[bool, ...]:
        return tuple(map(any, self.operands))


_is_reversing = contextvars.ContextVar("is_reversing", default=False)
_IN_SLICES = Primitive(IN_SLICES)
_IN_SLICES.multiple_results = True
_IN_SLICES.is_high = lambda *_, **__: False  # pyright: ignore[reportAttributeAccessIssue]


def _too_large(needed: int, limits: _Limits) -> UQError:
    what = "The gradient of one sample" if limits.is_reversed else "One sample"
    smaller = (
        "Wrap the step of a long loop in jax.checkpoint, and blocks of such steps too"
        if limits.is_reversed
        else "Have the model hold less at once (under a gradient, with jax.checkpoint)"
    )
    return UQError(
        f"{what} of the model needs {format_bytes(needed)}, and the memory budget is "
        f"{format_bytes(limits.per_sample or 0)}. {smaller}, or raise the budget with use_memory."
    )


def _shares_out_matrices(jaxpr: Jaxpr, varies: tuple[bool, ...]) -> bool:
    """Whether XLA would hand a slice's matrices to its threads. Two such loops can deadlock."""
    if not uses_lapack(jaxpr):
        return False
    several, shapes = vmapped(jaxpr, varies, FEWEST_MATRICES)
    return waits_on_pool(jax.make_jaxpr(several)(*shapes).jaxpr, counts_fft=False)


def _samples_per_slice(jaxpr: Jaxpr, mapped: _Map, limits: _Limits) -> int:
    varies = mapped.varies if mapped.shape else (True,) * len(jaxpr.invars)
    needed = peak_bytes(jaxpr, varies)
    if limits.per_sample is not None and needed * math.prod(mapped.shape) > limits.per_slice:
        needed = compiled_bytes(jaxpr, varies) or needed
        if needed > limits.per_sample:
            raise _too_large(needed, limits)
    if limits.per_sample is not None and on_cpu() and _shares_out_matrices(jaxpr, varies):
        return 1
    return max(limits.per_slice // max(needed, 1), 1)


def _over_axes(jaxpr: Jaxpr, mapped: _Map, count: float, axis: int, *operands: Any) -> list[Array]:
    """The function over the axes from `axis` on, for at most `count` samples at a time."""
    if axis == len(mapped.shape):
        return jax.core.eval_jaxpr(jaxpr, (), *operands)
    inner = functools.partial(_over_axes, jaxpr, mapped, count, axis + 1)
    length, has_axis = mapped.shape[axis], [flags[axis] for flags in mapped.operands]
    is_stacked = [flags[axis] for flags in mapped.results]
    in_axes = [0 if flag else None for flag in has_axis]
    if math.prod(mapped.shape[axis:]) <= count:
        results = jax.vmap(inner, in_axes, axis_size=length)(*operands)
        return [x if flag else x.sum(0) for x, flag in zip(results, is_stacked, strict=True)]

    num_slices = -(-length // max(int(count) // math.prod(mapped.shape[axis + 1 :]), 1))
    size = -(-length // num_slices)

    @jax.jit  # Traced once, for its shapes and for the loop.
    def of_slice(first: Array) -> list[Array]:
        pairs = zip(operands, has_axis, strict=True)
        if size == 1:  # Without a `vmap`, a branch stays one.
            return [x[None] for x in inner(*(x[first] if flag else x for x, flag in pairs))]
        taken = (lax.dynamic_slice_in_dim(x, first, size) if flag else x for x, flag in pairs)
        return jax.vmap(inner, in_axes, axis_size=size)(*taken)

    def step(totals: list[Array], start: Array) -> tuple[list[Array], None]:
        # The last slice overlaps the one before, so that the results need no trimmed copy.
        first = jnp.minimum(start, length - size)
        is_new = first + jnp.arange(size, dtype=np.int32) >= start
        return [
            lax.dynamic_update_slice_in_dim(total, x, first, 0)
            if flag
            else total + jnp.where(is_new.reshape(-1, *[1] * total.ndim), x, 0).sum(0)
            for total, x, flag in zip(totals, of_slice(first), is_stacked, strict=True)
        ], None

    starts = jnp.arange(0, length, size, dtype=np.int32)
    zeros = [
        jnp.zeros((length, *x.shape[1:]) if flag else x.shape[1:], x.dtype)
        for x, flag in zip(of_slice.eval_shape(starts[0]), is_stacked, strict=True)
    ]
    return lax.scan(step, zeros, starts)[0]


def _opened(*operands: Any, jaxpr: Jaxpr, mapped: _Map, limits: _Limits) -> list[Array]:
    return _over_axes(jaxpr, mapped, _samples_per_slice(jaxpr, mapped, limits), 0, *operands)


def _abstract_results(*_: Any, jaxpr: Jaxpr, mapped: _Map, limits: _Limits) -> list[Any]:
    avals: list[Any] = [atom.aval for atom in jaxpr.outvars]
    return [
        jax.core.ShapedArray(
            (*itertools.compress(mapped.shape, flags), *x.shape), x.dtype, x.weak_type
        )
        for x, flags in zip(avals, mapped.results, strict=True)
    ]


def _batched(operands: Sequence[Any], axes: Sequence[Any], *, mapped: _Map, **params: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    wider = _Map(
        (next(x.shape[axis] for x, axis in pairs if axis is not None), *mapped.shape),
        tuple((a is not None, *flags) for a, flags in zip(axes, mapped.operands, strict=True)),
        tuple((True, *flags) for flags in mapped.results),
    )
    moved = (x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    results = _IN_SLICES.bind(*moved, mapped=wider, **params)
    return results, [0] * len(results)


def _bind(
    function: Callable[..., Sequence[Any]], operands: Sequence[Any], mapped: _Map, limits: _Limits
) -> list[Array]:
    """`function` takes and gives the arrays of one sample."""
    types = (jax.typeof(x) for x in operands)
    shapes = [
        jax.ShapeDtypeStruct(x.shape[sum(flags) :], x.dtype, weak_type=x.weak_type)
        for x, flags in zip(types, mapped.operands, strict=True)
    ]
    return _bind_traced(jax.make_jaxpr(function)(*shapes), operands, mapped, limits)


def _bind_traced(traced: Any, operands: Sequence[Any], mapped: _Map, limits: _Limits) -> Any:
    jaxpr, shared = traced.jaxpr, ((False,) * len(mapped.shape),) * len(traced.consts)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    mapped = dataclasses.replace(mapped, operands=(*shared, *mapped.operands))
    return _IN_SLICES.bind(*traced.consts, *operands, jaxpr=jaxpr, mapped=mapped, limits=limits)


def _with(values: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    replaced = dict(zip(places, others, strict=True))
    return [replaced.get(k, x) for k, x in enumerate(values)]


def _check_gradient_fits(
    jaxpr: Jaxpr, moving: Sequence[int], real: Sequence[int], mapped: _Map, limits: _Limits
) -> None:
    """Outside `jit`, the whole forward pass would run before the backward one is compiled."""
    if limits.per_sample is None or residual_bytes(jaxpr, mapped.varies) <= limits.per_sample:
        return

    def gradient(*at: Any) -> Any:
        def function(moved: list[Any]) -> list[Any]:
            results = jax.core.eval_jaxpr(jaxpr, (), *_with(at, moving, moved))
            return [results[k] for k in real]

        results, pull_back = jax.vjp(function, [at[k] for k in moving])
        return pull_back(results)

    traced = jax.make_jaxpr(gradient)(*(variable.aval for variable in jaxpr.invars)).jaxpr
    if not traced.constvars:
        _samples_per_slice(traced, mapped, dataclasses.replace(limits, is_reversed=True))


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Jaxpr, mapped: _Map, limits: _Limits
) -> tuple[list[Any], list[Any]]:
    moving = [k for k, x in enumerate(tangents) if type(x) is not ad.Zero]
    avals: list[Any] = [atom.aval for atom in jaxpr.outvars]
    real = [k for k, x in enumerate(avals) if jnp.issubdtype(x.dtype, jnp.inexact)]

    def derivative(function: Callable[..., Any], at: Sequence[Any], along: Sequence[Any]) -> Any:
        results, changes = jax.jvp(
            lambda moved: function(*_with(at, moving, moved)),
            ([at[k] for k in moving],),
            (list(along),),
        )
        return results, [changes[k] for k in real]

    along, count = [tangents[k] for k in moving], math.prod(mapped.shape) * limits.num_later
    if count <= 1 or count * residual_bytes(jaxpr, [True] * len(primals)) <= memory_share():
        # Plain `vmap`s spare reverse mode a second pass through the function.
        whole = functools.partial(_over_axes, jaxpr, mapped, math.inf, 0)
        results, changes = derivative(whole, primals, along)
    else:
        if _is_reversing.get():
            _check_gradient_fits(jaxpr, moving, real, mapped, limits)
        results = _IN_SLICES.bind(*primals, jaxpr=jaxpr, mapped=mapped, limits=limits)
        one, first = functools.partial(jax.core.eval_jaxpr, jaxpr, ()), len(primals)
        linear = _Map(
            mapped.shape,
            (*mapped.operands, *(mapped.operands[k] for k in moving)),
            tuple(mapped.results[k] for k in real),
        )
        changes = _bind(
            lambda *x: derivative(one, x[:first], x[first:])[1], [*primals, *along], linear, limits
        )
        # A factor of 1 that XLA cannot see through, so that the backward loop follows the forward.
        factors = (jnp.fmax(jnp.fmin(lax.stop_gradient(results[k]), 0), 1) for k in real)
        changes = list(map(jnp.multiply, changes, factors))
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, _with(zeros, real, changes)


def _jvp_or_linearized(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    """Only the outermost primitive sees, from its tangents, that reverse mode will follow."""
    is_linearized = any(isinstance(x, pe.JaxprTracer) for x in tangents)
    token = _is_reversing.set(_is_reversing.get() or is_linearized)
    try:
        return _jvp(primals, tangents, **params)
    finally:
        _is_reversing.reset(token)


def _transposed(
    cotangents: Sequence[Any], *operands: Any, jaxpr: Jaxpr, mapped: _Map, limits: _Limits
) -> list[Any]:
    linear = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x)]
    known = [k for k in range(len(operands)) if k not in linear]
    used = [k for k, x in enumerate(cotangents) if type(x) is not ad.Zero]
    avals: list[Any] = [variable.aval for variable in jaxpr.invars]

    def pull_back(*arrays: Any) -> Sequence[Any]:
        def push_forward(*tangents: Any) -> list[Any]:
            given = _with(operands, known + linear, [*arrays[: len(known)], *tangents])
            results = jax.core.eval_jaxpr(jaxpr, (), *given)
            return [results[k] for k in used]

        like = (jax.ShapeDtypeStruct(avals[k].shape, avals[k].dtype) for k in linear)
        return jax.linear_transpose(push_forward, *like)(list(arrays[len(known) :]))

    if not used:
        return [None] * len(operands)
    reverse = _Map(
        mapped.shape,
        (*(mapped.operands[k] for k in known), *(mapped.results[k] for k in used)),
        tuple(mapped.operands[k] for k in linear),
    )
    given = [*(operands[k] for k in known), *(cotangents[k] for k in used)]
    limits = dataclasses.replace(limits, is_reversed=True)
    return _with([None] * len(operands), linear, _bind(pull_back, given, reverse, limits))


def _without_unused(is_used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # Newer versions of JAX first say which references are live.
    if not any(is_used):
        return [False] * len(equation.invars), None
    jaxpr, is_read = pe.dce_jaxpr(equation.params["jaxpr"], is_used)
    mapped = equation.params["mapped"]
    mapped = _Map(
        mapped.shape,
        tuple(itertools.compress(mapped.operands, is_read)),
        tuple(itertools.compress(mapped.results, is_used)),
    )
    return is_read, equation.replace(
        invars=list(itertools.compress(equation.invars, is_read)),
        outvars=list(itertools.compress(equation.outvars, is_used)),
        params=equation.params | {"jaxpr": jaxpr, "mapped": mapped},
    )


_IN_SLICES.def_impl(_opened)
_IN_SLICES.def_abstract_eval(_abstract_results)
mlir.register_lowering(_IN_SLICES, mlir.lower_fun(_opened))
batching.primitive_batchers[_IN_SLICES] = _batched
ad.primitive_jvps[_IN_SLICES] = _jvp_or_linearized
ad.primitive_transposes[_IN_SLICES] = _transposed
pe.dce_rules[_IN_SLICES] = _without_unused


def _in_slices(compute: Callable[[], T], limits: _Limits) -> T:
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    if traced.effects or not jax.sharding.get_abstract_mesh().empty:
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
    else:
        results = _bind_traced(traced, (), _Map((), (), ((),) * len(traced.out_avals)), limits)
    return jax.tree.structure(shapes).unflatten(results)


def sample_in_slices(compute: Callable[[], T]) -> T:
    """`compute()`, which is one sample of a model, in slices of the size that XLA says will fit."""
    # A search maps the gradient of one sample over its starts, and those over outer points.
    return _in_slices(compute, _Limits(memory_share(), memory_budget(), num_later=1024))


def analysis_in_slices(compute: Callable[[], T], num_designs: int = 1) -> T:
    """`compute()`, which is a whole analysis, for a `vmap` over designs.

    `num_designs` are those of a `vmap` around a gradient, of which the gradient knows nothing.
    """
    per_slice = min(memory_share(), _CACHED_BYTES) if on_cpu() else memory_share()
    return _in_slices(compute, _Limits(per_slice, None, num_designs))
