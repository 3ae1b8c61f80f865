"""What a command reads, as far as its words, its scripts and its decks show it."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ._identity import variables_named
from ._sources import with_local_imports

_SCRIPT_SUFFIXES = (".py", ".sh", ".pl", ".rb", ".jl", ".r", ".m", ".js", ".tcl", ".lua", ".bat")
_SCRIPT_SUFFIXES += (".ps1", ".jar")
_OUTPUT_OPTION = re.compile(r"out|log|result|report|save|dump|write|^-o$", re.I)
_READ_OF_A_VARIABLE = re.compile(
    r"""\$(?:\{|env:|ENV\{)?(\w+)|%(\w+)%|(?:environ|getenv|ENV)(?:\.get)? *[(\[] *f?["'](\w+)""",
    re.I,
)
_INCLUDE = re.compile(r"(?im)^[ \t]*[*#$/\\.]?(?:include|input|source)\b(.*)")
_PATH = re.compile(r"[\w./\\:~+-]+")
_DECK_BYTES = 2**24
"""How much of a deck is searched for its includes."""


def is_program(path: Path) -> bool:
    return path.suffix.lower() in _SCRIPT_SUFFIXES or bool(script_text(path))


def script_text(path: Path) -> str:
    """Empty unless the file is a script."""
    try:
        with path.open("rb") as file:
            start = file.read(2)
            is_script = start == b"#!" or path.suffix.lower() in _SCRIPT_SUFFIXES
            return (start + file.read(2**20)).decode(errors="replace") if is_script else ""
    except OSError:
        return ""


def files_in_options(arguments: Sequence[str]) -> list[Path]:
    """The files that are read through words such as --deck=/abs/path, -I/abs/path or @/abs/path."""
    files = []
    for word in arguments:
        option = re.fullmatch(r"([^=]*=|-[a-zA-Z]|@)(.+)", word)
        if option and not _OUTPUT_OPTION.search(option[1]):
            paths = (Path(text) for text in dict.fromkeys((option[2], *option[2].split(","))))
            files += [x for x in paths if x.is_absolute() and os.path.isfile(x)]
    return [file for file in files if file.suffix != ".log"]


def variables_read(texts: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    matches = (match for text in texts for match in _READ_OF_A_VARIABLE.findall(text))
    named = variables_named(filter(None, (name for match in matches for name in match)))
    return {name: value for name, value in named.items() if name not in given}


def helper_programs(scripts: Sequence[Path], folder: Path) -> list[Path]:
    """The programs in `folder` that the scripts call by their bare names, or that those call."""
    helpers, waiting = [], list(scripts)
    while waiting:
        text = script_text(waiting.pop())
        text = text if text.startswith("#!") else ""
        words = re.findall(r"(?<![\w./-])\w[\w.-]*", re.sub(r"(?m)^\s*#.*", "", text))
        for path in (folder / word for word in sorted(set(words))):
            is_new = path not in (*scripts, *helpers)
            if is_new and os.path.isfile(path) and os.access(path, os.X_OK):
                helpers.append(path)
                waiting.append(path)
    return helpers


def _deck_text(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(1024)
        return "" if b"\0" in start else (start + file.read(_DECK_BYTES)).decode(errors="replace")


def _files_named(text: str, folder: Path) -> list[Path]:
    """A path may follow a variable, as in "$HERE/solve.py", so it is also tried from `folder`."""
    words = sorted({word for word in _PATH.findall(text) if "." in word and len(word) < 256})
    tried = (folder / x for word in words for x in (word, word.partition("/")[2]))
    return [Path(os.path.abspath(path)) for path in tried if os.path.isfile(path)]


def files_referred_to(texts: Sequence[str], files: Sequence[Path], folder: Path) -> list[Path]:
    """The scripts that the `texts` or the `files` name, the decks that they include, and so on.

    Any other file that a script names may be one that it writes, and is left out.
    """
    known, waiting = list(files), [(text, folder, True) for text in texts]

    def open_up(path: Path) -> None:
        if path.is_file() and os.access(path, os.R_OK):
            script = script_text(path)
            waiting.append((script or _deck_text(path), path.parent, bool(script)))

    for path in files:
        open_up(path)
    while waiting:
        text, place, is_script = waiting.pop()
        included = _files_named(" ".join(_INCLUDE.findall(text)), place)
        called = filter(is_program, _files_named(text, place)) if is_script else ()
        for path in with_local_imports([*included, *called]):
            if path not in known and os.access(path, os.R_OK):
                known.append(path)
                open_up(path)
    return known[len(files) :]
