"""The user's files and modules, as opposed to installed libraries."""

import ast
import functools
import hashlib
import re
import sys
import sysconfig
import time
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..errors import UQError
from ._first_release import is_jaxuqs

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_COARSEST_CLOCK_SECONDS = 2
_PER_PROCESS = frozenset(
    "getpid gethostname current_process get_ident mkdtemp mkstemp mktemp TemporaryDirectory "  # noqa: SIM905
    "TemporaryFile NamedTemporaryFile uuid1 uuid4 token_hex urandom time time_ns now CDLL WinDLL "
    "LoadLibrary load_library".split()
)
_SEEDED_BY_THE_SYSTEM = frozenset(("default_rng", "RandomState", "Random", "SeedSequence"))


def files_under(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted(x for x in path.rglob("*") if x.is_file() and "__pycache__" not in x.parts)


def _hashed(path: Path, *_stamp: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


_remembered = functools.lru_cache(maxsize=1024)(_hashed)


def content_hash(path: Path) -> bytes:
    """A large file is read again only if it was touched, or is too new for its times to tell."""
    try:
        state = path.stat()
        is_settled = time.time() - state.st_mtime > _COARSEST_CLOCK_SECONDS
        read = _remembered if state.st_size > 2**20 and is_settled else _hashed
        # On Windows, ctime is when the file was created.
        return read(path, state.st_ctime_ns, state.st_mtime_ns, state.st_size, state.st_ino)
    except OSError as error:
        raise UQError(f"Cannot read {path}: {error.strerror}.") from None


def with_local_imports(paths: Sequence[Path]) -> list[Path]:
    """`paths`, and what the Python scripts among them import from their own folders."""
    scripts = list(paths)
    for script in scripts:
        text = script.read_text("utf-8", "replace") if script.suffix == ".py" else ""
        statements = re.findall(r"^[ \t]*(?:from +(\w+)|import +(.+))", text, re.M)
        for name in re.findall(r"\w+", " ".join(map(" ".join, statements))):
            module, package = script.with_name(f"{name}.py"), script.with_name(name)
            sources = [module] if module.is_file() else sorted(package.rglob("*.py"))
            scripts += [source for source in sources if source not in scripts]
    return scripts


def is_installed(path: str) -> bool:
    return path.startswith(_INSTALLED) or "-packages" in path


def is_users(module_name: str | None) -> bool:
    """Whether this is code that someone may be editing, rather than an installed library."""
    module = sys.modules.get(module_name or "")
    file = getattr(module, "__file__", None)
    if module is None or module_name == "__main__":
        return True
    if not file or is_installed(file):
        return False
    return not is_jaxuqs(module.__name__)


def file_of(module: types.ModuleType) -> Path | None:
    file = vars(module).get("__file__")
    return Path(file) if file and Path(file).is_file() else None


def source_of(module_name: str) -> Path | None:
    """The file that importing this name would run, if it is the user's."""
    relative = Path(*module_name.split("."))
    folders = [Path(x) for x in sys.path if not is_installed(x)]
    files = (x / y for x in folders for y in (Path(f"{relative}.py"), relative / "__init__.py"))
    return next((file.absolute() for file in files if file.is_file()), None)


def sources_behind(module_name: str) -> list[Path]:
    """The user's files that an import may run: the whole package, and the modules beside it."""
    source = source_of(module_name.partition(".")[0])
    if source is None or is_jaxuqs(module_name):
        return []
    is_package = source.name == "__init__.py"
    return with_local_imports(sorted(source.parent.rglob("*.py")) if is_package else [source])


def _parsed(module: types.ModuleType) -> ast.Module:
    file = file_of(module)
    try:
        return ast.parse(file.read_bytes() if file and file.suffix == ".py" else "")
    except (SyntaxError, ValueError, OSError):
        return ast.parse("")


def _assignments(nodes: Any) -> Iterator[tuple[ast.expr, ast.expr]]:
    for node in nodes:
        if isinstance(node, ast.Assign):
            yield from ((target, node.value) for target in node.targets)
        elif isinstance(node, ast.AnnAssign) and node.value is not None:
            yield node.target, node.value


def _name_of(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        return node.attr
    return node.id if isinstance(node, ast.Name) else None


def departures(module: types.ModuleType) -> dict[str, Any]:
    """The constants and functions of a loaded module that are not as its file now states them."""
    tree, current = _parsed(module), vars(module)
    stores = [x.id for x in ast.walk(tree) if isinstance(x, ast.Name) and type(x.ctx) is ast.Store]
    changed = {}
    for target, written in _assignments(tree.body):
        name = _name_of(target)
        is_formula = not any(isinstance(x, ast.Call | ast.Name) for x in ast.walk(written))
        if name in current and stores.count(name) == 1 and is_formula:
            stated = eval(compile(ast.Expression(written), "", "eval"), {"__builtins__": {}})
            is_cache = isinstance(stated, dict | list) and not stated
            if not is_cache and repr(stated) != repr(current[name]):
                changed[name] = current[name]
    compiled = compile(tree, "", "exec", dont_inherit=True).co_consts
    for code in {x.co_name: x for x in compiled if isinstance(x, types.CodeType)}.values():
        function = current.get(code.co_name)
        is_plain = isinstance(function, types.FunctionType) and not vars(function)
        if is_plain and function.__code__ != code:  # pyright: ignore[reportOptionalMemberAccess]
            changed[code.co_name] = function
    return changed


def per_process_names(module: types.ModuleType) -> set[str]:
    """The variables and attributes to which each process gives a value of its own.

    They come from a process number, a temporary folder, the clock, a loaded library or an unseeded
    generator. A worker must keep its own, or all would write to one folder.
    """
    tree, names = _parsed(module), set()

    def is_per_process(node: ast.AST) -> bool:
        if not isinstance(node, ast.Call):
            return _name_of(node) in names
        is_unseeded = _name_of(node.func) in _SEEDED_BY_THE_SYSTEM and not node.args + node.keywords
        return is_unseeded or _name_of(node.func) in _PER_PROCESS

    attributes = (x for x in _assignments(ast.walk(tree)) if isinstance(x[0], ast.Attribute))
    for target, written in (*_assignments(tree.body), *attributes):
        if (name := _name_of(target)) and any(map(is_per_process, ast.walk(written))):
            names.add(name)
    return names
