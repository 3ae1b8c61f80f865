"""Taking subset simulation's levels one after another: on the host, fused, or in a trace."""

import time
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...errors import UQError
from ...kernels import Kernel, is_ahead
from ...runtime import Progress, chosen_devices, format_bytes, is_eager, memory_budget, on_cpu
from ..limit_state._limit_state import LimitState
from ._subset_levels import (
    LevelPlan,
    LevelRun,
    Levels,
    NextThreshold,
    assess_points,
    first_level,
    next_level,
    next_threshold_of,
    normals,
    seed_chains,
)

_BYTES_PER_VALUE = 24
"""Of a level, for each coordinate and output of a sample: its copies, and their positions."""
_MANY_FLOATS = 2**17
"""In a level this large the fused loop runs a fifth faster, though it compiles twice as long."""
_SEGMENT_SECONDS = 0.25


def _begin(run: LevelRun, purpose: str = "brief") -> tuple[Levels, NextThreshold]:
    limit, event, key, plan = run
    z = normals(key, np.uint32(1), np.int32(0), (limit.size, plan.num_points))[0]
    assessed = assess_points(limit, z, np.bool_(True), event)
    levels = first_level.compiled_as(purpose)(limit.events, event, plan, z, assessed)
    return levels, next_threshold_of.compiled_as(purpose)(levels, plan)


def _advance(
    run: LevelRun, state: tuple[Levels, NextThreshold], last: Any
) -> tuple[Levels, NextThreshold]:
    def deepen(state: tuple[Levels, NextThreshold]) -> tuple[Levels, NextThreshold]:
        levels = next_level.function(run, state[0], seed_chains.function(*state, run.plan))
        return levels, next_threshold_of.function(levels, run.plan)

    return lax.while_loop(lambda state: ~state[1].is_done & (state[0].level < last), deepen, state)


_FUSED_BEGIN, _FUSED_ADVANCE = Kernel(_begin, "brief"), Kernel(_advance, "brief", donates=(1,))


def _is_large(limit: LimitState, plan: LevelPlan) -> bool:
    return plan.num_points * limit.width > _MANY_FLOATS


def helper_kernel_purpose(limit: LimitState, plan: LevelPlan) -> str:
    """The purpose of the kernels that do not run the model.

    For small levels on one CPU, NumPy compiles nothing. A store needs XLA's rounding.
    """
    is_plain = is_eager() and on_cpu() and not chosen_devices() and not limit.problem.serves_store
    return "numpy" if is_plain and not _is_large(limit, plan) else "brief"


def _run_levels_on_host(run: LevelRun, bar: Progress) -> Levels:
    """Only the first points and the moves are compiled."""
    judge, seed, plan = (
        next_threshold_of.compiled_as("numpy"),
        seed_chains.compiled_as("numpy"),
        run.plan,
    )
    levels, next_threshold = _begin(run, "numpy")
    seeded = seed(levels, next_threshold, plan)
    move = next_level.prepare(run, like=(levels, seeded))
    while not (is_ahead() or next_threshold.is_done):
        bar.update(int(seeded.level))
        levels = move(levels, seeded)
        if not (next_threshold := judge(levels, plan)).is_done:
            seeded = seed(levels, next_threshold, plan)
    return levels


def _run_levels_fused(run: LevelRun, bar: Progress) -> Levels:
    purpose = "large" if _is_large(run.limit, run.plan) else "brief"
    advance, began = _FUSED_ADVANCE.compiled_as(purpose), time.monotonic()
    state = _FUSED_BEGIN.compiled_as(purpose)(run)
    if is_ahead():
        return advance(run, state, np.int32(0))[0]
    while not state[1].is_done:
        # As many levels at a time as leave the bar moving and Ctrl-C heard.
        count = int(state[0].level) + 1
        bar.update(count)
        more = max(1, min(int(count * _SEGMENT_SECONDS / (time.monotonic() - began + 1e-6)), 99))
        state = advance(run, state, np.int32(count - 1 + more))
    return state[0]


def run_subset_levels(
    limit: LimitState, event: Any, key: Array, plan: LevelPlan, progress: bool | None
) -> Levels:
    """Subset simulation's levels, until failures are common, margins tie or the levels run out."""
    needed = _BYTES_PER_VALUE * (limit.size + limit.problem.layout.size) * plan.num_points
    if needed > memory_budget():
        raise UQError(
            f"{plan.num_points:,} samples a level would not fit in memory: they need "
            f"{format_bytes(needed)}, and the budget is {format_bytes(memory_budget())}. Use "
            "fewer, or raise the budget with use_memory."
        )
    if not is_eager():
        run = LevelRun(limit.frozen(), jnp.asarray(event), key, plan)
        first, next_threshold = _begin(run)
        state = first._replace(previous=first.current), next_threshold
        return _advance(run, state, jnp.int32(plan.max_levels))[0]
    take = (
        _run_levels_on_host if helper_kernel_purpose(limit, plan) == "numpy" else _run_levels_fused
    )
    with Progress("subset levels", plan.max_levels, progress, "levels") as bar:
        return take(LevelRun(limit, event, key, plan), bar)
