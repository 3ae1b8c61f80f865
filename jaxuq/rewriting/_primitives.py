"""A twin, which is a stand-in primitive, for each of JAX's that does not vectorize on the CPU.

A twin has its original's shapes, derivatives and batching. Only when it is compiled, and the count
of samples is known, does it choose between the original and the form of this package.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..numerics import materialize_if_reused
from ..runtime import FEWEST_MATRICES
from . import _exponentials, _solves, _special, _trigonometry

_FEWEST_ELEMENTS = 512
"""Fewer would not repay the time that the longer code takes to compile."""
_SHARING = 64
"""The bases for each exponent, from which it pays to look at the exponents first."""


class VectorizedForm(NamedTuple):
    """A function that vectorizes, and where it does not hold."""

    function: Callable[..., Any]
    fails: Callable[..., Array] | None = None
    in_float32: bool = True
    """False where XLA's own single precision is as fast."""


ELEMENTWISE = {
    lax.log_p: VectorizedForm(_exponentials.log, in_float32=False),
    lax.log1p_p: VectorizedForm(_exponentials.log1p, in_float32=False),
    lax.exp_p: VectorizedForm(_exponentials.exp, in_float32=False),
    lax.expm1_p: VectorizedForm(_exponentials.expm1, in_float32=False),
    lax.sinh_p: VectorizedForm(_exponentials.sinh, in_float32=False),
    lax.cosh_p: VectorizedForm(_exponentials.cosh, in_float32=False),
    lax.asinh_p: VectorizedForm(_exponentials.asinh),
    lax.acosh_p: VectorizedForm(_exponentials.acosh),
    lax.atanh_p: VectorizedForm(_exponentials.atanh),
    lax.cbrt_p: VectorizedForm(_exponentials.cbrt),
    lax.pow_p: VectorizedForm(_exponentials.power),
    lax.sin_p: VectorizedForm(_trigonometry.sin, _trigonometry.is_huge_angle),
    lax.cos_p: VectorizedForm(_trigonometry.cos, _trigonometry.is_huge_angle),
    lax.tan_p: VectorizedForm(_trigonometry.tan, _trigonometry.is_huge_angle),
    lax.asin_p: VectorizedForm(_trigonometry.asin),
    lax.acos_p: VectorizedForm(_trigonometry.acos),
    lax.atan_p: VectorizedForm(_trigonometry.atan),
    lax.atan2_p: VectorizedForm(_trigonometry.atan2),
    lax.rem_p: VectorizedForm(_trigonometry.remainder, _trigonometry.is_hard_remainder),
    lax.erf_p: VectorizedForm(_special.erf, in_float32=False),
    lax.erfc_p: VectorizedForm(_special.erfc, in_float32=False),
    lax.erf_inv_p: VectorizedForm(_special.erf_inv, in_float32=False),
    lax.lgamma_p: VectorizedForm(_special.lgamma, _special.is_not_positive),
}
SOLVES = {
    lax.linalg.lu_p: _solves.lu,
    lax.linalg.cholesky_p: _solves.cholesky,
    lax.linalg.triangular_solve_p: _solves.triangular_solve,
}
REDUCTIONS = {
    lax.reduce_sum_p: (lax.add, 0.0),
    lax.reduce_max_p: (lax.max, -np.inf),
    lax.reduce_min_p: (lax.min, np.inf),
}
Rewrite = Callable[..., Any]
"""Calls a function on arguments, with twins in the place of the originals."""


def _elementwise(original: Primitive, *operands: Array, **params: Any) -> Array:
    shape, form = np.broadcast_shapes(*(x.shape for x in operands)), ELEMENTWISE[original]
    as_it_is = functools.partial(original.bind, *operands, **params)
    if math.prod(shape) < _FEWEST_ELEMENTS:
        return as_it_is()

    def spread() -> list[Array]:
        return [jnp.broadcast_to(x.astype(operands[0].dtype), shape) for x in operands]

    if original is lax.pow_p and _SHARING * operands[1].size <= math.prod(shape):
        is_modest = (abs(operands[1]) <= _exponentials.MODEST_EXPONENT).all()
        forms = _exponentials.modest_power, _exponentials.power
        return lax.cond(is_modest, *(lambda f=f: f(*spread()) for f in forms))
    if form.fails is None:
        return materialize_if_reused(form.function(*spread()))
    return lax.cond(form.fails(*spread()).any(), as_it_is, lambda: form.function(*spread()))


def _solve(original: Primitive, *operands: Array, **params: Any) -> Any:
    if math.prod(operands[0].shape[:-2]) < FEWEST_MATRICES:
        return original.bind(*operands, **params)
    return SOLVES[original](*operands, **params)


def _reduction(original: Primitive, x: Array, *, axes: tuple[int, ...], **params: Any) -> Array:
    """With a step that XLA does not recognize.

    It hands the usual ones to a library, with the arithmetic before them, at a fifth of the speed.
    """
    if x.size < _FEWEST_ELEMENTS:
        return original.bind(x, axes=axes, **params)
    (combine, start), info = REDUCTIONS[original], np.finfo(x.dtype)

    def step(total: Array, term: Array) -> Array:
        return lax.reduce_precision(combine(total, term), info.nexp, info.nmant)

    return lax.reduce(x, np.asarray(start, x.dtype), step, axes)


_LOWERINGS = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(REDUCTIONS, _reduction),
    **dict.fromkeys(SOLVES, _solve),
}


def jvp_of(
    rewrite: Rewrite, function: Any, primals: Sequence[Any], tangents: Any, **params: Any
) -> Any:
    # A tangent that is known to be zero must stay out, or x**2.0 would be NaN for a negative x.
    moving = {k: x for k, x in enumerate(tangents) if type(x) is not ad.Zero}

    def jvp(primals: Sequence[Any], moving: dict[int, Any]) -> Any:
        def call(moved: dict[int, Any]) -> Any:
            return function(*(moved.get(k, x) for k, x in enumerate(primals)), **params)

        return jax.jvp(call, ({k: primals[k] for k in moving},), (moving,))

    return rewrite(jvp, list(primals), moving)


def _batched(
    rewrite: Rewrite, original: Primitive, operands: Sequence[Any], axes: Any, /, **params: Any
) -> Any:
    results = rewrite(jax.vmap(functools.partial(original.bind, **params), tuple(axes)), *operands)
    return results, [0] * len(results) if original.multiple_results else 0


@functools.cache
def make_batched(
    plain: Callable[..., Array], quick: Callable[..., Array], num_varying: int, rewrite: Rewrite
) -> Primitive:
    """For a function whose first arguments may have leading axes, which `quick` makes use of.

    `plain` is called instead if the first argument is the same for all the samples, or if one of
    the later ones is not.
    """
    twin = Primitive(f"vectorized_{quick.__name__}")

    def on_cpu(*operands: Array) -> Array:
        is_many = math.prod(operands[0].shape[:-2]) >= FEWEST_MATRICES
        return (quick if is_many else plain)(*operands)

    def batched(operands: Sequence[Array], axes: Sequence[Any]) -> tuple[Array, int]:
        if axes[0] is None or any(axis is not None for axis in axes[num_varying:]):
            return rewrite(jax.vmap(plain, tuple(axes)), *operands), 0
        varying = jax.vmap(lambda *x: x, tuple(axes[:num_varying]))(*operands[:num_varying])
        return twin.bind(*varying, *operands[num_varying:]), 0

    def jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        return jvp_of(rewrite, plain, primals, tangents)

    def transposed(cotangent: Any, *operands: Any) -> list[Any]:
        """A custom derivative may call it on a tangent."""
        (place,) = (k for k, x in enumerate(operands) if ad.is_undefined_primal(x))

        def linear(x: Array) -> Array:
            return plain(*operands[:place], x, *operands[place + 1 :])

        (result,) = jax.linear_transpose(linear, operands[place].aval)(
            ad.instantiate_zeros(cotangent)
        )
        return [result if k == place else None for k in range(len(operands))]

    ad.primitive_transposes[twin] = transposed
    twin.def_impl(plain)
    twin.def_abstract_eval(lambda *kinds: jax.make_jaxpr(plain)(*kinds).out_avals[0])
    mlir.register_lowering(twin, mlir.lower_fun(plain, False))
    mlir.register_lowering(twin, mlir.lower_fun(on_cpu, False), platform="cpu")
    batching.primitive_batchers[twin], ad.primitive_jvps[twin] = batched, jvp
    return twin


def make_twin(original: Primitive, rewrite: Rewrite) -> Primitive:
    twin = Primitive(f"vectorized_{original.name}")
    is_multiple = twin.multiple_results = original.multiple_results
    twin.def_impl(original.bind)
    twin.def_effectful_abstract_eval(original.abstract_eval)
    on_cpu = functools.partial(_LOWERINGS[original], original)
    mlir.register_lowering(twin, mlir.lower_fun(original.bind, is_multiple))
    mlir.register_lowering(twin, mlir.lower_fun(on_cpu, is_multiple), platform="cpu")
    ad.primitive_jvps[twin] = functools.partial(jvp_of, rewrite, original.bind)
    if original in ad.primitive_transposes:
        ad.primitive_transposes[twin] = ad.primitive_transposes[original]
    if original not in ELEMENTWISE:
        batching.primitive_batchers[twin] = functools.partial(_batched, rewrite, original)
    elif original in (lax.pow_p, lax.atan2_p, lax.rem_p):
        batching.defbroadcasting(twin)
    else:
        batching.defvectorized(twin)
    return twin
