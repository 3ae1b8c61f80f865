"""Spreading work over several devices, and over the processes of `jax.distributed`."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ..errors import UQError

T = TypeVar("T")
AXIS = "jaxuq"
_FEWEST_FOR_GPU = 2**16
# Part of the key of every jit, so a kernel that was traced for other devices is not reused.
_chosen: Any = jax.make_user_context(())


def _listed(devices: Any) -> tuple[Any, ...]:
    if devices is None:
        return tuple(jax.devices())
    listed = list(devices.devices.flat) if isinstance(devices, Mesh) else devices
    is_list = isinstance(listed, Sequence) and all(
        isinstance(device, jax.Device) for device in listed
    )
    if not is_list or not listed or len(set(listed)) < len(listed):
        raise UQError(f"Give a Mesh, or a list of distinct devices from jax.devices(): {devices!r}")
    if len({device.platform for device in listed}) > 1:
        raise UQError("The devices must be of one kind: all CPUs or all GPUs.")
    owners = {device.process_index for device in listed}
    if owners != {jax.process_index()} and len(owners) != jax.process_count():
        raise UQError("The devices must all be this process's own, or include some of every one.")
    return tuple(listed)


@contextlib.contextmanager
def use_devices(devices: Mesh | Sequence[Any] | None = None) -> Iterator[None]:
    """Share the work of every analysis in the block among `devices`; by default all of JAX's.

    The answer is that of one device, up to rounding. If the devices belong to several processes,
    each must run the same analyses in the same order, and each gets the whole result.

    Returns:
        A context manager, for a `with` block.
    """
    with _chosen(_listed(devices)), jax.default_device(local_devices()[0]):
        yield


def on_cpu_if_small(width: int) -> contextlib.AbstractContextManager[Any]:
    """For chains, each of whose steps works on `width` values and waits for the one before.

    A GPU pays for a launch at every step, and so few values do not fill it. A user who has chosen
    devices is obeyed.
    """
    is_chosen = _chosen.value or jax.config.jax_default_device is not None  # pyright: ignore
    if width < _FEWEST_FOR_GPU and not is_chosen and jax.default_backend() != "cpu":
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def one_device() -> contextlib.AbstractContextManager[None]:
    """For a kernel that is itself one device's share of the work."""
    return _chosen(())


def chosen_devices() -> tuple[Any, ...]:
    """Empty outside `use_devices`."""
    return _chosen.value


def local_devices() -> tuple[Any, ...]:
    """This process's part of the chosen devices; empty outside `use_devices`."""
    return tuple(device for device in _chosen.value if device.process_index == jax.process_index())


def num_devices() -> int:
    return len(_chosen.value) or 1


def spans_processes() -> bool:
    return len(local_devices()) < len(_chosen.value)


def process_share(first: int, stop: int) -> tuple[int, int]:
    """This process's stretch of a range, in proportion to its devices."""
    if not spans_processes():
        return first, stop
    owners, rank = [device.process_index for device in _chosen.value], jax.process_index()
    counts = sum(k < rank for k in owners), sum(k <= rank for k in owners)
    start, end = (first + (stop - first) * count // len(owners) for count in counts)
    return start, end


def stretches(first: int, stop: int, count: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise(first + (stop - first) * k // count for k in range(count + 1)))


def from_every_process(tree: T) -> list[T]:
    """Each process's `tree` on the host, in order. All must call this together."""
    if not spans_processes():
        return [tree]
    from jax.experimental.multihost_utils import process_allgather

    leaves, structure = jax.tree.flatten(jax.device_get(tree))
    leaves = [np.asarray(leaf) for leaf in leaves]
    # As bytes, so that one exchange serves all and JAX's precision changes nothing.
    rows = process_allgather(np.frombuffer(b"".join(x.tobytes() for x in leaves), np.uint8))
    ends = np.cumsum([leaf.nbytes for leaf in leaves])[:-1]

    def unpack(row: np.ndarray) -> T:
        pairs = zip(np.split(row, ends), leaves, strict=True)
        return structure.unflatten([raw.copy().view(x.dtype).reshape(x.shape) for raw, x in pairs])

    return [unpack(row) for row in np.asarray(rows)]


def bytes_from_every_process(content: bytes) -> list[bytes]:
    """Likewise for contents of unequal lengths."""
    lengths = [int(x) for x in from_every_process(np.int64(len(content)))]
    padded = np.frombuffer(content.ljust(max(lengths), b"\0"), np.uint8)
    return [x[:n].tobytes() for x, n in zip(from_every_process(padded), lengths, strict=True)]


def local_mesh() -> Mesh | None:
    """None unless this process has several of the chosen devices."""
    devices = local_devices()
    return Mesh(np.array(devices), (AXIS,), (AxisType.Auto,)) if len(devices) > 1 else None


def shard(tree: T, axis: int = 0) -> T:
    """Inside a kernel: have the local devices share `axis` of each array, and the work on it."""
    mesh = local_mesh()
    if mesh is None:
        return tree

    def place(array: jax.Array) -> jax.Array:
        spec = PartitionSpec(*[None] * (axis % array.ndim), AXIS)
        return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, spec))

    return jax.tree.map(place, tree)


def carry_settings() -> Callable[..., contextlib.AbstractContextManager[None]]:
    """A context for other threads, on a device of their own: JAX keeps its settings by thread."""
    names = "jax_enable_x64", "jax_default_matmul_precision", "jax_default_device"
    is_double, precision, default = (getattr(jax.config, name) for name in names)

    @contextlib.contextmanager
    def enter(device: Any = None) -> Iterator[None]:
        with (
            jax.enable_x64(is_double),
            jax.default_matmul_precision(precision),
            jax.default_device(device or default),
            one_device(),
        ):
            yield

    return enter
