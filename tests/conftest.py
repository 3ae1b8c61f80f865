import gc
import os
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxuq.engine import _runner
from jaxuq.kernels import free_memory_maps, set_disk_cache
from jaxuq.runtime import _compiler_options

CACHE = Path(__file__).parent.parent / ".cache" / "jax"

# Through the environment, so that the programs which tests start share these too.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE))
os.environ["JAXUQ_CACHE_DIR"] = str(CACHE.with_name("kernels"))
os.environ["JAXUQ_CACHE_MB"] = "0"  # Or else a count of compilations would depend on earlier runs.
os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
jax.config.update("jax_enable_x64", True)
# Collecting what tracing leaves, and recording its tracebacks, would take a sixth of the time.
gc.set_threshold(200_000, 20, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Compiling is most of the suite's time, and takes a third as long without optimization. Long
# sweeps and tests marked `optimized` get the code that users get, for its speed or its rounding.
EMITTERS, PLAIN = "xla_cpu_use_fusion_emitters", "jax_disable_most_optimizations"
HOT, LONG, run_eagerly = _compiler_options._OPTIONS["hot"], 2**22, _runner._run_eagerly
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", f"--{EMITTERS}=false")


def optimize(is_on):
    jax.config.update(PLAIN, not is_on)
    os.environ[PLAIN.upper()] = str(not is_on)
    _compiler_options._OPTIONS["hot"] = (*HOT, (EMITTERS, is_on))


def run_long_sweeps_optimized(sweep, num_steps, bar):
    was_on = not jax.config.values[PLAIN]
    optimize(was_on or bar.total >= LONG)
    try:
        return run_eagerly(sweep, num_steps, bar)
    finally:
        optimize(was_on)


_runner._run_eagerly = run_long_sweeps_optimized


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    optimize(item.get_closest_marker("optimized") is not None)
    set_disk_cache(True)  # A command that an earlier test ran in this process may have changed it.


@pytest.fixture(autouse=True, scope="module")
def room_for_kernels():
    """Made between files, so that no test which counts compilations meets it."""
    free_memory_maps(0.55)


@pytest.fixture(autouse=True)
def closed_figures():
    """Matplotlib warns once 20 are open."""
    yield
    if (pyplot := sys.modules.get("matplotlib.pyplot")) is not None:
        pyplot.close("all")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX lowers a kernel, whether or not it is on disk."""
    seen = []

    def listen(event, _duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
