"""Writing a study to start from."""

import os
import shutil
import sys
from importlib import resources
from pathlib import Path

from ..errors import UQError, check_choice
from ..runtime import make_folder

TEMPLATES = ("pbox", "reliability", "calibration", "credibility", "simulator")


def init_study(folder: str | os.PathLike[str] = ".", *, template: str = "pbox") -> list[Path]:
    """Write a commented study that runs as it stands, with the files that it needs.

    If any of those files exists already, nothing is written.

    Args:
        folder: where to write them. It is created if it does not exist.
        template: "pbox", "reliability", "calibration", "credibility" or "simulator".

    Returns:
        The paths of the files, with study.toml first.
    """
    check_choice("template", template, TEMPLATES)
    shipped = resources.files("jaxuq.study").joinpath("templates", template).iterdir()
    contents = {file.name: file.read_bytes() for file in shipped if file.is_file()}
    # On Windows, python3 may be a stub that only opens the app store.
    if sys.platform == "win32" or shutil.which("python3") is None:
        contents["study.toml"] = contents["study.toml"].replace(b'"python3"', b'"python"')
    paths = [Path(folder, name) for name in sorted(contents, key=lambda n: (n != "study.toml", n))]
    if existing := next(filter(os.path.lexists, paths), None):
        raise UQError(f"{existing} exists already, so nothing was written. Name another folder.")
    make_folder(folder)
    for path in paths:
        try:
            with path.open("xb") as file:
                file.write(contents[path.name])
        except OSError as error:
            raise UQError(f"Cannot write {path}: {error.strerror}.") from None
    return paths
