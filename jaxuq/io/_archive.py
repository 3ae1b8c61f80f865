"""Saving and loading: a zip file of one JSON document and NumPy arrays."""

import functools
import hashlib
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..errors import UQError
from ..runtime import replacing
from ._encoding import Decoder, Encoder
from ._registry import FORMAT_VERSION

FORMAT = "jaxuq.object"
_CONTENT, _SEAL = "content.json", "seal.txt"
_MAX_CONTENT_BYTES = 2**28


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Write inputs, a fit, a surrogate, a result, or a dict or list of them, to one file.

    The file holds no code. An earlier file of this name stays whole until the new one is.

    Examples:
        >>> import jaxuq as uq
        >>> uq.save(uq.Normal(10, 2), "load.uq")
        >>> print(f"{uq.load('load.uq').sd:g}")
        2
    """
    if not isinstance(path, str | os.PathLike):
        raise UQError("save takes the object first, and then the path.")
    encoder = Encoder()
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "jaxuq": __version__}
    try:
        content = json.dumps({**header, "object": encoder.encode(obj, type(obj).__name__)})
    except RecursionError:
        raise UQError("Cannot save an object that holds itself, or nests this deeply.") from None
    if len(content) > _MAX_CONTENT_BYTES:
        raise UQError("The lists and dicts are past the limit of 256 MB. Save them as arrays.")
    with replacing(Path(path)) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_CONTENT), content)
        for index, array in enumerate(encoder.arrays):
            with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        archive.writestr(zipfile.ZipInfo(_SEAL), _seal(archive))


def _seal(archive: zipfile.ZipFile) -> str:
    """A digest of the parts' checksums. It shows an edit, since `load` cannot judge each field."""
    parts = sorted((x.filename, x.CRC) for x in archive.infolist() if x.filename != _SEAL)
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _read_array(archive: zipfile.ZipFile, index: int) -> np.ndarray:
    info = archive.getinfo(f"{index}.npy")
    with archive.open(info) as member:
        is_short = np.lib.format.read_magic(member) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(member)
        # Checked first, because NumPy sets aside whatever memory the header asks for.
        size = math.prod(shape) * dtype.itemsize
        if (
            dtype.kind not in "biufU"
            or not dtype.itemsize
            or member.tell() + size != info.file_size
        ):
            raise ValueError(f"{info.filename} is not a whole array of numbers")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _read(archive: zipfile.ZipFile, path: Path) -> Any:
    # Nothing is compressed, so a small file cannot ask for much memory.
    if sum(info.file_size for info in archive.infolist()) > path.stat().st_size:
        raise ValueError("its parts are larger than the file")
    if archive.getinfo(_CONTENT).file_size > _MAX_CONTENT_BYTES:
        raise ValueError(f"its {_CONTENT} is past the limit of 256 MB")
    content = json.loads(archive.read(_CONTENT))
    if content["format"] != FORMAT:
        raise ValueError(f"its format is {content['format']!r:.40}")
    if content["format_version"] > FORMAT_VERSION:
        raise UQError(
            f"{path} has format version {content['format_version']!r:.20}, from jaxuq "
            f"{content.get('jaxuq')!s:.20}. This jaxuq reads version {FORMAT_VERSION}. "
            "Upgrade jaxuq."
        )
    if archive.read(_SEAL).decode() != _seal(archive):
        raise ValueError("it was changed after it was saved")
    decoder = Decoder(functools.partial(_read_array, archive), content["format_version"])
    return decoder.decode(content["object"])


def load(path: str | os.PathLike[str]) -> Any:
    """What `save` wrote. No code in or named by the file is run.

    Returns:
        The saved object, also from a file that an earlier release wrote.
    """
    if not isinstance(path, str | os.PathLike):
        raise UQError(f"load takes the path of a file, but got {path!r:.60}.")
    path = Path(path)
    try:
        file = path.open("rb")
    except (OSError, ValueError) as error:
        raise UQError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            return _read(archive, path)
    except UQError:
        raise
    except Exception as error:  # A damaged file can fail in any of four libraries.
        raise UQError(
            f"{path} is cut short, damaged, or was not written by jaxuq.save ({error!s:.200}). "
            "Copy or save it again."
        ) from None
