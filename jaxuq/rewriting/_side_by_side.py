"""Running a function of one sample on many, with the samples along the last axes throughout.

`vmap` moves the samples to the front at nearly every operation on an array. The innermost loop is
then over the three entries of a state vector, say, and does not vectorize.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from ..runtime import SIDE_BY_SIDE, bind, calls_host, equations_in, scan_counts
from ._array_rules import RULES, Shape, broadcast_to_samples, rank_of, samples_of
from ._primitives import jvp_of

_SHORTEST_ROW = 32
_CACHED_BYTES = 2**17
_BODIES = {
    **dict.fromkeys(("jit", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}


def _sample_shape(atoms: Sequence[Any], arrays: Sequence[Array]) -> Shape:
    return np.broadcast_shapes(*map(samples_of, atoms, arrays))


def _mapped(
    function: Callable[..., Any], atoms: Sequence[Any], arrays: Sequence[Array], samples: Shape
) -> list[Array]:
    """By `vmap`. Every result spans all the `samples`."""
    lengths = [samples_of(*pair) or (1,) * len(samples) for pair in zip(atoms, arrays, strict=True)]
    for axis in range(-1, -len(samples) - 1, -1):
        places = (
            rank_of(atom) if sizes[axis] != 1 else None
            for atom, sizes in zip(atoms, lengths, strict=True)
        )
        function = jax.vmap(function, tuple(places), axis, axis_size=samples[axis])
    squeezed = (
        x.reshape(atom.aval.shape + tuple(size for size in sizes if size != 1))
        for atom, x, sizes in zip(atoms, arrays, lengths, strict=True)
    )
    return function(*squeezed)


def _outgrows_cache(loop: JaxprEqn, samples: Shape) -> bool:
    bodies = jaxprs_in_params(loop.params)
    made: list[Any] = [x.aval for body in bodies for x in body.outvars]
    num_bytes = max((x.size * x.dtype.itemsize for x in made), default=0) * math.prod(samples)
    is_worthwhile = num_bytes // math.prod(samples[:-1]) >= _CACHED_BYTES // 16
    return is_worthwhile and num_bytes > _CACHED_BYTES and math.prod(samples[:-1]) > 1


def _row_by_row(
    step: Callable[..., Any], loop: JaxprEqn, operands: Sequence[Array], samples: Shape
) -> list[Array]:
    """A whole loop for one row of the samples at a time, so that its state stays in the cache."""
    axis = next(k for k, size in enumerate(samples) if size > 1) - len(samples)

    def cut(atom: Any, x: Array, row: Array) -> Array:
        varies = samples_of(atom, x) and x.shape[axis] > 1
        return lax.dynamic_index_in_dim(x, row, axis) if varies else x

    def one(row: Array) -> list[Array]:
        given = [cut(*pair, row) for pair in zip(loop.invars, operands, strict=True)]
        pairs = zip(loop.outvars, step(given), strict=True)
        return [
            broadcast_to_samples(*pair, _sample_shape(loop.invars, given)).squeeze(axis)
            for pair in pairs
        ]

    rows = lax.map(one, jnp.arange(samples[axis], dtype=np.int32))
    return [jnp.moveaxis(x, 0, axis) for x in rows]


class _Interpreter:
    """Evaluates jaxprs on arrays that may have the axes of the samples after their own."""

    def __init__(self) -> None:
        self._jitted: dict[Any, Callable[..., list[Array]]] = {}

    def of(self, body: Any) -> Callable[..., list[Array]]:
        """Traced once for each set of shapes, however often a model calls it."""
        if body not in self._jitted:
            self._jitted[body] = jax.jit(functools.partial(self.evaluate, body))
        return self._jitted[body]

    def evaluate(self, body: Any, *arguments: Array) -> list[Array]:
        jaxpr = getattr(body, "jaxpr", body)
        given = (*getattr(body, "consts", ()), *arguments)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> Any:
            dtype = atom.aval.dtype
            return np.asarray(atom.val, dtype) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._step(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _step(self, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
        name, samples = equation.primitive.name, _sample_shape(equation.invars, operands)
        if not samples:
            return bind(equation, operands)
        if name in _BODIES:
            return self.of(equation.params[_BODIES[name]])(*operands)
        if name in ("scan", "while") and _outgrows_cache(equation, samples):
            return _row_by_row(functools.partial(self._step, equation), equation, operands, samples)
        rule = {"scan": self._scan, "while": self._while, "cond": self._cond}.get(name)
        rule = rule or RULES.get(name)
        if rule and (results := rule(equation, operands, samples)) is not None:
            return results
        return _mapped(lambda *arrays: bind(equation, arrays), equation.invars, operands, samples)

    def _scan(self, equation: JaxprEqn, operands: list[Array], _: Shape) -> list[Array]:
        (num_fixed, num_carried), body = scan_counts(equation.params), equation.params["jaxpr"]
        fixed, rest = operands[:num_fixed], operands[num_fixed:]
        atoms, rows = equation.outvars[:num_carried], rest[num_carried:]
        row = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows]

        def step(carry: list[Array], row: Sequence[Any]) -> tuple[list[Array], list[Array]]:
            results = self.of(body)(*fixed, *carry, *row)
            return _widened(atoms, results[:num_carried], carry), results[num_carried:]

        carry = _carry_fixed_point(
            atoms, rest[:num_carried], lambda state: jax.eval_shape(step, state, row)[0]
        )
        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        carry, rows = lax.scan(step, carry, rows, **options)
        return [*carry, *rows]

    def _while(self, equation: JaxprEqn, operands: list[Array], _: Shape) -> list[Array]:
        params, atoms = equation.params, equation.outvars
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def goes_on(carry: list[Array]) -> Array:
            return self.of(params["cond_jaxpr"])(*operands[:first], *carry)[0]

        def step(carry: list[Array], is_live: Array) -> list[Array]:
            results = self.of(params["body_jaxpr"])(*operands[first:second], *carry)
            if not is_live.ndim:
                return _widened(atoms, results, carry)
            return [
                _selected(is_live, *triple) for triple in zip(atoms, carry, results, strict=True)
            ]

        def take(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            return (carry := step(*state)), goes_on(carry)

        after = functools.partial(jax.eval_shape, lambda state: step(state, goes_on(state)))
        carry = _carry_fixed_point(atoms, operands[second:], after)
        return lax.while_loop(lambda state: state[1].any(), take, (carry, goes_on(carry)))[0]

    def _cond(self, equation: JaxprEqn, operands: list[Array], _: Shape) -> list[Array] | None:
        if equation.params.get("branches_platforms") is not None:
            return None
        (index, *given), atoms = operands, equation.outvars
        branches = [self.of(branch) for branch in equation.params["branches"]]
        if index.ndim:
            options = zip(atoms, *(branch(*given) for branch in branches), strict=True)
            return [_selected(index, *option) for option in options]
        options = [jax.eval_shape(branch, *given) for branch in branches]
        evened = (
            lambda branch_function=branch_function: _widened(
                atoms, branch_function(*given), *options
            )
            for branch_function in branches
        )
        return lax.switch(index, list(evened))


def _widened(atoms: Sequence[Any], arrays: Sequence[Array], *others: Sequence[Any]) -> list[Array]:
    """Each of `arrays` over all the samples that it or its counterparts in `others` span."""
    return [
        broadcast_to_samples(
            atom, counterparts[0], _sample_shape([atom] * len(counterparts), counterparts)
        )
        for atom, *counterparts in zip(atoms, arrays, *others, strict=True)
    ]


def _carry_fixed_point(
    atoms: Sequence[Any], carry: list[Array], after: Callable[[list[Array]], Sequence[Any]]
) -> list[Array]:
    """The state of a loop, over all the samples on which it comes to depend."""
    while True:
        wider = _widened(atoms, carry, after(carry))
        if all(new.shape == old.shape for new, old in zip(wider, carry, strict=True)):
            return wider
        carry = wider


def _selected(index: Array, atom: Any, *options: Array) -> Array:
    samples = np.broadcast_shapes(index.shape, _sample_shape([atom] * len(options), options))
    index = jnp.broadcast_to(index, atom.aval.shape + samples)
    return lax.select_n(index, *(broadcast_to_samples(atom, x, samples) for x in options))


# One primitive holds the whole function. `vmap` only adds to its `samples`, and gives each operand
# one more axis. A derivative opens it, and so is just what `vmap` makes.

_BLOCK = Primitive(SIDE_BY_SIDE)
_BLOCK.multiple_results = True
# What is still to be expanded inside it, such as a search in newer JAX, is expanded with it.
_BLOCK.is_high = lambda *_, **__: False  # pyright: ignore[reportAttributeAccessIssue]


def _by_vmap(*operands: Array, jaxpr: Jaxpr, samples: Shape) -> list[Array]:
    function = functools.partial(jax.core.eval_jaxpr, jaxpr, ())
    return _mapped(function, jaxpr.invars, operands, samples)


def _bare_if_shared(atom: Any, x: Array) -> Array:
    return x.reshape(atom.aval.shape) if max(samples_of(atom, x)) == 1 else x


def _on_cpu(*operands: Array, jaxpr: Jaxpr, samples: Shape) -> list[Array]:
    if not samples or 0 in samples or samples[-1] < _SHORTEST_ROW:
        return _by_vmap(*operands, jaxpr=jaxpr, samples=samples)
    results = _Interpreter().evaluate(jaxpr, *map(_bare_if_shared, jaxpr.invars, operands))
    return [
        broadcast_to_samples(*pair, samples) for pair in zip(jaxpr.outvars, results, strict=True)
    ]


def _abstract_results(*_: Any, jaxpr: Jaxpr, samples: Shape) -> list[Any]:
    kinds: list[Any] = [atom.aval for atom in jaxpr.outvars]
    return [jax.core.ShapedArray(x.shape + samples, x.dtype, x.weak_type) for x in kinds]


def _batched(operands: Sequence[Any], axes: Sequence[Any], *, jaxpr: Jaxpr, samples: Shape) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = (
        jnp.expand_dims(x, rank_of(atom)) if axis is None else jnp.moveaxis(x, axis, rank_of(atom))
        for atom, x, axis in zip(jaxpr.invars, operands, axes, strict=True)
    )
    results = _BLOCK.bind(*moved, jaxpr=jaxpr, samples=(size, *samples))
    return results, list(map(rank_of, jaxpr.outvars))


_BLOCK.def_impl(_by_vmap)
_BLOCK.def_abstract_eval(_abstract_results)
mlir.register_lowering(_BLOCK, mlir.lower_fun(_by_vmap))
mlir.register_lowering(_BLOCK, mlir.lower_fun(_on_cpu), platform="cpu")
batching.primitive_batchers[_BLOCK] = _batched
ad.primitive_jvps[_BLOCK] = functools.partial(jvp_of, lambda f, *x: f(*x), _by_vmap)


def side_by_side(traced: ClosedJaxpr, *arguments: Array) -> list[Array]:
    """The results of a function of one sample. One that makes no array is simply evaluated."""
    jaxpr = traced.jaxpr
    made = (atom for equation in equations_in(jaxpr) for atom in equation.outvars)
    is_plain = jaxpr.effects or calls_host(jaxpr) or not jax.sharding.get_abstract_mesh().empty
    if is_plain or all(getattr(atom.aval, "size", 1) <= 1 for atom in made):
        return jax.core.eval_jaxpr(jaxpr, traced.consts, *arguments)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return _BLOCK.bind(*traced.consts, *arguments, jaxpr=jaxpr, samples=())
