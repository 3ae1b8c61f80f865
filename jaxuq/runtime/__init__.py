"""Running on JAX: tracing, devices, compiler options, host callbacks, progress bars and files."""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports
from ._tracing import is_typed_key

if TYPE_CHECKING:
    from ._batches import Batch, map_batches, padded_batches
    from ._callbacks import (
        host_errors,
        inside_callback,
        is_needed,
        marking_needed,
        raise_if_interrupted,
        stop_host_work,
        stopped_by,
    )
    from ._compiler_options import (
        FEWEST_MATRICES,
        SIDE_BY_SIDE,
        full_precision,
        known_options,
        may_rewrite,
        num_threads,
        on_cpu,
        setting,
        tracing_context,
        uses_lapack,
        waits_on_pool,
        wanted_options,
    )
    from ._devices import (
        AXIS,
        carry_settings,
        chosen_devices,
        from_every_process,
        local_devices,
        local_mesh,
        num_devices,
        on_cpu_if_small,
        one_device,
        process_share,
        shard,
        spans_processes,
        stretches,
        use_devices,
    )
    from ._files import make_folder, replacing
    from ._jaxprs import (
        bind,
        bytes_of,
        calls_host,
        constants_in,
        equations_in,
        scan_counts,
        work_in,
    )
    from ._modules import PlainModule, PublicModule, once_per_object
    from ._progress import Progress, logging_progress
    from ._tracing import (
        check_key,
        cond,
        fori_loop,
        host_or_traced,
        is_concrete,
        is_eager,
        refuse_gradient,
        select,
        while_loop,
    )
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "AXIS",
    "FEWEST_MATRICES",
    "SIDE_BY_SIDE",
    "Batch",
    "PlainModule",
    "Progress",
    "PublicModule",
    "bind",
    "bytes_of",
    "calls_host",
    "carry_settings",
    "check_key",
    "chosen_devices",
    "cond",
    "constants_in",
    "equations_in",
    "fori_loop",
    "from_every_process",
    "full_precision",
    "host_errors",
    "host_or_traced",
    "inside_callback",
    "is_concrete",
    "is_eager",
    "is_needed",
    "is_typed_key",
    "known_options",
    "local_devices",
    "local_mesh",
    "logging_progress",
    "make_folder",
    "map_batches",
    "marking_needed",
    "may_rewrite",
    "num_devices",
    "num_threads",
    "on_cpu",
    "on_cpu_if_small",
    "once_per_object",
    "one_device",
    "padded_batches",
    "process_share",
    "raise_if_interrupted",
    "refuse_gradient",
    "replacing",
    "scan_counts",
    "select",
    "setting",
    "shard",
    "spans_processes",
    "stop_host_work",
    "stopped_by",
    "stretches",
    "tracing_context",
    "use_devices",
    "uses_lapack",
    "waits_on_pool",
    "wanted_options",
    "while_loop",
    "work_in",
]
