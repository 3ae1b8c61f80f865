"""Compiler options for the CPU. Only an outermost `jit` may set them."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr

from ..errors import UQError
from ._jaxprs import equations_in

FEWEST_MATRICES = 32
"""With fewer, a rewritten solve goes to LAPACK after all."""
SIDE_BY_SIDE, IN_SLICES = "side_by_side", "in_slices"
_MAX_THREADS = 32
_LAPACK = (
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "solve", "svd", "triangular_solve"),
    *("tridiagonal", "tridiagonal_solve"),
)
_TRACING_SETTINGS = (
    *("jax_enable_x64", "jax_default_matmul_precision"),
    *("jax_default_prng_impl", "jax_threefry_partitionable", "jax_random_seed_offset"),
    *("jax_numpy_dtype_promotion", "jax_numpy_rank_promotion"),
)
_feigns_gpu: Any = jax.make_user_context(False)
# XLA's own threads spend more on handing a chunk's small loops around than they save.
_ONE_THREAD = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
_OPTIONS = {
    "plain": (),
    "numpy": (),
    "hot": (_ONE_THREAD, ("xla_cpu_prefer_vector_width", 512)),
    "large": (("xla_cpu_prefer_vector_width", 512),),
    # The older emitters take half the time to compile, and vectorize less.
    "brief": (_ONE_THREAD, ("xla_cpu_use_fusion_emitters", False)),
}
_OPTIONS["tiny"] = (
    *_OPTIONS["brief"],
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),
)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Options come and go between releases of XLA."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def setting(name: str) -> Any:
    """One of JAX's options. `jax.config.values` would gather them all, which takes 50 us."""
    return getattr(jax.config, name, None)


def as_for_gpu() -> contextlib.AbstractContextManager[None]:
    """Trace the kernels that a GPU would get, to check them on a machine that has none."""
    return _feigns_gpu(True)


def on_cpu() -> bool:
    device = setting("jax_default_device") or jax.default_backend()
    return getattr(device, "platform", device) == "cpu" and not _feigns_gpu.value


def may_rewrite() -> bool:
    """Whether operations and quantile functions may be swapped for faster ones."""
    wanted = os.environ.get("JAXUQ_REWRITE") or "1"
    if wanted not in ("0", "1"):
        raise UQError(f"JAXUQ_REWRITE must be 0 or 1, but is {wanted!r}.")
    return wanted == "1"


def tracing_context() -> tuple[Any, ...]:
    """All outside a function that changes what it traces to."""
    return on_cpu(), may_rewrite(), *map(setting, _TRACING_SETTINGS)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A GPU keeps three digits in a float32 matrix product. Keep all, unless the user chose."""
    if on_cpu() or setting("jax_default_matmul_precision") is not None:
        yield
    else:
        with jax.default_matmul_precision("highest"):
            yield


def num_threads() -> int:
    """How many kernels may run side by side on the CPU."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("JAXUQ_NUM_THREADS") or str(min(cores or 1, _MAX_THREADS))
    if not wanted.isdecimal() or int(wanted) == 0:
        raise UQError(f"JAXUQ_NUM_THREADS must be a positive integer, but is {wanted!r}.")
    return int(wanted)


def waits_on_pool(jaxpr: Jaxpr, *, counts_fft: bool = True) -> bool:
    """Whether a kernel must not run beside another on the CPU.

    XLA hands a batch of matrices, or an FFT, to its own threads, and one of those waits for the
    rest. As many such kernels as threads would wait for ever.
    """
    for equation in equations_in(jaxpr):
        name, first = equation.primitive.name, equation.invars[:1]
        if name == "fft" and counts_fft:
            return True
        # The slices of a model keep to one matrix, but those of a whole analysis do not.
        is_analysis = name == IN_SLICES and equation.params["limits"].per_sample is None
        if (
            is_analysis
            and equation.params["mapped"].shape
            and uses_lapack(equation.params["jaxpr"])
        ):
            return True
        if name == SIDE_BY_SIDE and uses_lapack(equation.params["jaxpr"]):
            # Its own jaxpr is that of one sample.
            opened = functools.partial(equation.primitive.impl, **equation.params)
            traced = jax.make_jaxpr(opened)(*(x.aval for x in equation.invars))
            if waits_on_pool(traced.jaxpr, counts_fft=counts_fft):
                return True
        if name.removeprefix("vectorized_") in _LAPACK:
            shape = getattr(first[0].aval, "shape", ())
            count = math.prod(shape[: -1 if name == "tridiagonal_solve" else -2])
            if count > 1 and (name in _LAPACK or count < FEWEST_MATRICES):
                return True
    return False


def uses_lapack(jaxpr: Jaxpr) -> bool:
    names = (equation.primitive.name for equation in equations_in(jaxpr))
    return any(name.removeprefix("vectorized_") in _LAPACK for name in names)


def wanted_options(purpose: str) -> tuple[tuple[str, Any], ...]:
    """For a "hot" loop, or for a "brief" kernel, which takes longer to compile than to run."""
    return _OPTIONS[purpose] if on_cpu() else ()


def known_options(wanted: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those that this XLA has. Finding out takes a compilation for each."""
    return dict(pair for pair in wanted if _is_known(*pair))
