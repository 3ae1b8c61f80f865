"""The separate kernels of a short pick-and-freeze run. Only one of them holds the model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine import (
    NUM_REPLICATES,
    PartPoints,
    Problem,
    SeparateSteps,
    for_each_part,
    needed_in_chunk,
    points_in_chunk,
    vmap_points,
)
from ..inputs import Part, merge_values
from ..kernels import Kernel, brief_jit, hot_jit
from ..numerics import default_float
from ._mixing import Mixing, MixSweep, mixed_values
from ._sweep import RunSweep

_blank = brief_jit(RunSweep.blank)
_reduce = Kernel(RunSweep.reduce, "hot", donates=(1,))


@hot_jit
def _transform(part: Part, mixes: str, length: int, source: Any) -> Any:
    """`mixes` holds the table's digits, row by row."""
    table = np.array(list(map(int, mixes))).reshape(-1, len(part.blocks))
    return mixed_values(part, points_in_chunk(part.blocks, source, length, (2,)), table)


@hot_jit
def _evaluate(
    problem: Problem, sizes: Array, taken: Array, length: int, drawn: list[Any], index: Array
) -> Array:
    """`taken` (run, part) is the mix that each run takes of each part."""
    needed = needed_in_chunk(sizes, index, length)

    def at(choices: Array, drawn: list[Any], needed: Array) -> Array:
        pieces = []
        for part, options, mix in zip(
            problem.inputs.parts, drawn, jnp.unstack(choices), strict=True
        ):
            chosen = options and _chosen(mix, options)
            pieces.append((part.named(chosen[0]), chosen[1]) if options else part.realize(()))
        return problem.outputs(*merge_values(pieces), needed)

    def one_run(choices: Array) -> Array:
        return vmap_points(functools.partial(at, choices), 2)(drawn, needed)

    return jax.vmap(one_run, out_axes=-3)(taken)


@jax.jit  # Traced once, however many parts there are.
def _chosen(choice: Array, options: Any) -> Any:
    return jax.tree.map(functools.partial(_one_of, choice), options)


def _one_of(choice: Array, options: Array) -> Array:
    if options.shape[-1] > 4:
        return options[..., choice]
    # Selects fuse into the model's loop and vectorize there, which a gather does not.
    picked, *others = jnp.unstack(options, axis=-1)
    for k, other in enumerate(others, 1):
        picked = jnp.where(choice == k, other, picked)
    return picked


def separate_steps(sweep: MixSweep, reducer: RunSweep) -> SeparateSteps:
    inputs, first, length = sweep.problem.inputs, np.int32(0), sweep.length
    mixing, start = Mixing(inputs, sweep.sides), _blank.prepare(reducer)
    shape = sweep.problem.layout.size, mixing.num_runs, NUM_REPLICATES, length
    outputs = jax.ShapeDtypeStruct(shape, default_float())
    reduce = _reduce.prepare(reducer, like=(start.shapes, first, outputs, None))
    groups = [part.blocks for part in inputs.parts]
    points = PartPoints(groups, sweep.sampler, sweep.key, sweep.sizes, length=length, copies=2)
    like = points.of_chunk(0)
    mixes = [plan and "".join(map(str, plan[0].ravel().tolist())) for plan in mixing.plans]
    parts = for_each_part(
        inputs, lambda k, part: _transform.prepare(part, mixes[k], length, like=[like[k]]), mixes
    )
    rows = [plan[1] if plan else np.zeros(mixing.num_runs) for plan in mixing.plans]
    given = sweep.problem.without_random_inputs(), sweep.sizes, np.array(rows, np.int32).T, length
    evaluate = _evaluate.prepare(
        *given, like=([kernel and kernel.shapes for kernel in parts], first)
    )

    def take(state: Any, step: int) -> Any:
        index = np.int32(step)
        drawn = [
            kernel and kernel(x) for kernel, x in zip(parts, points.of_chunk(step), strict=True)
        ]
        return reduce(state, index, evaluate(drawn, index), None)

    return SeparateSteps(
        start, take, any(kernel.runs_alone for kernel in (evaluate, *parts) if kernel)
    )
