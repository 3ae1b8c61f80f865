"""Running a sweep inside `jit`, `vmap` or `grad`: as one loop, or as one for each device."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.sharding import Mesh, PartitionSpec

from ..kernels import hot_jit
from ..results import Result
from ..runtime import AXIS, local_mesh, one_device
from ._slicing import analysis_in_slices
from ._sweep import Sweep

_SAVED = "saved"
# Recomputing a chunk in reverse mode keeps memory independent of its intermediates.
_recomputed = functools.partial(
    jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(_SAVED)
)


def saved_for_backward(tree: Any) -> Any:
    """Small arrays of a step that reverse mode keeps, so that it need not compute them again."""
    return jax.tree.map(lambda x: checkpoint_name(x, _SAVED), tree)


def _run_serially(sweep: Sweep, tables: Any, state: Any, num_steps: int) -> Any:
    @_recomputed
    def step(carry: tuple[Any, Array], index: Array) -> tuple[tuple[Any, Array], None]:
        state, stopped = carry
        if not sweep.may_stop:
            return (sweep.step(tables, state, index), stopped), None
        state = lax.cond(stopped, lambda s: s, lambda s: sweep.step(tables, s, index), state)
        at_doubling = index & (index + 1) == 0
        return (state, stopped | (at_doubling & sweep.is_precise(state))), None

    indices = jnp.arange(num_steps, dtype=np.int32)
    return lax.scan(step, (state, jnp.asarray(False)), indices)[0][0]


def _run_sharded(sweep: Sweep, tables: Any, state: Any, num_steps: int, mesh: Mesh) -> Any:
    """After the pilot, each device takes a contiguous range of the steps."""

    @_recomputed
    def step(state: Any, index: Array) -> tuple[Any, None]:
        take = functools.partial(sweep.step, tables, index=index)
        return lax.cond(index < num_steps, take, lambda s: s, state), None

    def on_one_device(fork: Any, indices: Array) -> Any:
        return jax.tree.map(lambda x: x[None], lax.scan(step, fork, indices)[0])

    state = _run_serially(sweep, tables, state, 1)
    indices = 1 + jnp.arange(-(-(num_steps - 1) // mesh.size) * mesh.size, dtype=np.int32)
    specs: Any = {
        "in_specs": (PartitionSpec(), PartitionSpec(AXIS)),
        "out_specs": PartitionSpec(AXIS),
    }
    parts = jax.shard_map(on_one_device, mesh=mesh, check_vma=False, **specs)(
        sweep.fork(state), indices
    )
    return lax.scan(lambda merged, later: (sweep.merge(merged, later), None), state, parts)[0]


def _run(sweep: Sweep, num_steps: int) -> Result:
    mesh = local_mesh()
    with one_device():
        tables, state = sweep.start()
        if mesh is None or num_steps < 3 or sweep.may_stop or sweep.problem.layout.calls_host:
            return sweep.finish(_run_serially(sweep, tables, state, num_steps))
        return sweep.finish(_run_sharded(sweep, tables, state, num_steps, mesh))


@hot_jit
def run_traced(sweep: Sweep, num_steps: int, num_designs: int) -> Result:
    """`num_designs` are those of the `vmap`s around the call, as far as they are known."""
    run = functools.partial(_run, sweep, num_steps)
    is_sliced = sweep.problem.may_slice and local_mesh() is None
    return analysis_in_slices(run, num_designs) if is_sliced else run()
