"""What the command line says of the machine, and how it joins the processes of a cluster."""

import importlib.metadata
import os
import platform
import shutil
import subprocess
from pathlib import Path
from typing import Any

import jax

from ..._version import __version__
from ...errors import UQError
from ...runtime import num_threads

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "numpyro", "optax")
_PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin")
_PCI_DEVICES = Path("/sys/bus/pci/devices")
_NVIDIA, _DISPLAY_CLASS = "0x10de", "0x03"


def wants_float32() -> bool:
    return os.environ.get("JAX_ENABLE_X64", "").lower() in ("0", "false")


def _versions(names: tuple[str, ...]) -> dict[str, str]:
    versions = {}
    for name in names:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return versions


def _cards_with_a_driver() -> list[str]:
    if (program := shutil.which("nvidia-smi")) is None:
        return []
    query = [program, "--query-gpu=name", "--format=csv,noheader"]
    try:
        reply = subprocess.run(query, capture_output=True, text=True, timeout=10, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return reply.stdout.strip().splitlines()


def _num_visible_gpus() -> int:
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return len(_cards_with_a_driver() if listed is None else listed.split(","))


def _has_card_on_the_bus() -> bool:
    try:
        return any(
            (device / "vendor").read_text().strip() == _NVIDIA
            and (device / "class").read_text().startswith(_DISPLAY_CLASS)
            for device in _PCI_DEVICES.iterdir()
        )
    except OSError:
        return False


def _why_no_gpu() -> str | None:
    """Why JAX does not use the NVIDIA card, and the remedy; or None if there is no such card."""
    cards = _cards_with_a_driver()
    if not cards and not _has_card_on_the_bus():
        return None
    platforms = os.environ.get("JAX_PLATFORMS", "")
    if not cards:
        remedy = "nvidia-smi does not answer. Install NVIDIA's driver."
    elif platforms and "cuda" not in platforms and "gpu" not in platforms:
        remedy = f"JAX_PLATFORMS is {platforms!r}. Unset it."
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        remedy = "CUDA_VISIBLE_DEVICES hides it. Unset that."
    elif not _versions(_PLUGINS):
        remedy = 'its CUDA plugin is missing. Run: pip install "jax[cuda12]"'
    else:
        remedy = "its CUDA plugin did not start. Set JAX_PLATFORMS=cuda,cpu to see why."
    name = f" ({', '.join(cards)})" if cards else ""
    return f"An NVIDIA card is present{name}, but JAX cannot use it: {remedy}"


def _devices() -> list[Any]:
    try:
        return jax.devices()
    except (RuntimeError, AssertionError) as error:
        raise UQError(f"JAX cannot start its devices. Check JAX_PLATFORMS. {error}") from None


def describe_machine() -> dict[str, Any]:
    devices = _devices()
    python = {"jaxuq": __version__, "python": platform.python_version()}
    return {
        "versions": python | _versions(_PACKAGES + _PLUGINS),
        "devices": [
            {"platform": device.platform, "kind": device.device_kind} for device in devices
        ],
        "cpu_threads": num_threads(),
        "precision": {
            "command_line": "float32" if wants_float32() else "float64",
            "python": "float64" if jax.config.values["jax_enable_x64"] else "float32",
        },
        "warning": _why_no_gpu() if devices[0].platform == "cpu" else None,
    }


def join_cluster(coordinator: str | None, num_processes: int | None, rank: int | None) -> None:
    """Start `jax.distributed`. If all three are None, JAX reads them from Slurm or Open MPI."""
    given = [option is not None for option in (coordinator, num_processes, rank)]
    if any(given) and not all(given):
        raise UQError("Give --coordinator, --num-processes and --process-id together, or none.")
    options: Any = {}
    if coordinator is not None and num_processes is not None and rank is not None:
        if not coordinator.rpartition(":")[2].isdecimal() or not 0 <= rank < num_processes:
            raise UQError("--coordinator is HOST:PORT, and --process-id is below --num-processes.")
        # Otherwise the coordinator would listen on every interface.
        options = {"coordinator_bind_address": coordinator}
        options |= {"cluster_detection_method": "deactivate"}
        if (num_gpus := _num_visible_gpus()) > 1 and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
            options |= {"local_device_ids": [rank % num_gpus]}
    # The preemption service would catch SIGTERM as a mere notice, and the run would go on.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(coordinator, num_processes, rank, **options)
    except (ValueError, RuntimeError) as error:
        raise UQError(
            f"Cannot join the other processes: {error} Outside Slurm and Open MPI, give "
            "--coordinator, --num-processes and --process-id."
        ) from None


def chosen_devices(wanted: str) -> list[Any]:
    devices = _devices()
    if wanted != "all" and not (wanted.isdecimal() and 1 <= int(wanted) <= len(devices)):
        raise UQError(
            f'--devices must be "all", or from 1 to the {len(devices)} that JAX sees. A CPU counts '
            "as one unless JAX_NUM_CPU_DEVICES is set."
        )
    return devices if wanted == "all" else devices[: int(wanted)]
