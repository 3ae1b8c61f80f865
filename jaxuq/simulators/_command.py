"""An external program as a model."""

import os
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, Literal

from ..errors import UQError, check_choice, suggest
from ..models import Arguments
from ..runtime import make_folder
from ._black_box import Paths, as_paths
from ._command_reads import (
    files_in_options,
    files_referred_to,
    helper_programs,
    is_program,
    script_text,
    variables_read,
)
from ._identity import digest, file_digest, identify
from ._runner import Runner, Snapshot
from ._simulator import Simulator, as_names, check_timeout
from ._sources import with_local_imports
from ._store import Store
from .remote.dakota import Exchange
from .remote.parsing import Field
from .remote.processes import new_tag
from .remote.program import PLACEHOLDER, Program

_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")
_MAX_TEMPLATE_BYTES = 2**28


def _inside(what: str, name: Any) -> str:
    path = PurePath(name if isinstance(name, str | os.PathLike) else "")
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise UQError(f"{what}: {name!r} must lie inside the folder of the run.")
    return path.as_posix()


def _field(what: str, entry: Any) -> Field:
    given = {"pattern": entry} if isinstance(entry, str) else entry
    if not isinstance(given, Mapping):
        raise UQError(f"{what} must be a pattern, or a dict with file, pattern or column.")
    if unknown := [key for key in given if key not in Field._fields]:
        key = unknown[0]
        raise UQError(f"{what} has no key {key!r}. {suggest(key, Field._fields)}")
    field = Field(**given)
    if field.pattern is not None:
        try:
            is_usable = re.compile(field.pattern).groups == 1 and field.column is None
        except (re.error, TypeError) as error:
            raise UQError(f"{what}: the pattern is no regular expression: {error}.") from None
        if not is_usable:
            raise UQError(
                f"{what}: give a pattern one group, as in 'stress = (\\S+)', and no column. For a "
                'driver of Dakota, pass protocol="dakota".'
            )
    return field._replace(file=_inside(what, field.file))


def _reader(outputs: Any, protocol: str | None, inputs: Any) -> Any:
    if protocol is not None:
        check_choice("protocol", protocol, ("dakota", "aprepro"))
        names = as_names("inputs", inputs), as_names("outputs", outputs)
        if spaced := [name for side in names for name in side if len(name.split()) != 1]:
            name = spaced[0]
            raise UQError(f"Dakota's files cannot hold the name {name!r}, which has a space.")
        return Exchange(*names, aprepro=protocol == "aprepro")
    if inputs is not None:
        raise UQError('inputs is for protocol="dakota". Otherwise each {{name}} is an input.')
    if outputs is None or callable(outputs):
        return outputs or Field()
    if isinstance(outputs, str):
        return _field("outputs", outputs)
    if not isinstance(outputs, Mapping) or not outputs:
        raise UQError("outputs must say where each stands, as in {'stress': 'stress = (\\S+)'}.")
    return {name: _field(f"outputs[{name!r}]", entry) for name, entry in outputs.items()}


def _template_paths(templates: Any, folder: Path) -> dict[str, Path]:
    if isinstance(templates, Mapping):
        paths = as_paths("templates", list(templates.values()), folder)
        return {_inside("templates", n): x for n, x in zip(templates, paths, strict=True)}
    paths = as_paths("templates", templates, folder)
    named = {x.stem if x.suffix in _TEMPLATE_SUFFIXES else x.name: x for x in paths}
    if len(named) < len(paths):
        raise UQError(
            "Two templates have one name. Give a dict from the name in the run to the file."
        )
    return named


def _template(path: Path) -> tuple[str, int]:
    try:
        state = path.stat()
        if state.st_size > _MAX_TEMPLATE_BYTES:
            raise UQError(f"{path} is past the limit of 256 MB. Put it under files.")
        text = path.read_bytes().decode("utf-8", "surrogateescape")
    except OSError as error:
        raise UQError(f"Cannot read the template {path}: {error.strerror}.") from None
    if "\0" in text:
        raise UQError(f"The template {path} is not plain text. Save it as UTF-8.")
    if stray := re.search(r"\{\{ *[^\W\d][^{}\n]{0,60}\}\}", PLACEHOLDER.sub("", text)):
        raise UQError(f"{path}: cannot fill in {stray[0]}. Write one name, with no arithmetic.")
    return text, state.st_mode & 0o777 | 0o200


def _located(arguments: list[str], folder: Path, local: set[str]) -> dict[int, Path]:
    """By position, the program and the arguments that name a file outside the run's folder."""
    paths = {}
    for k, argument in enumerate(arguments):
        parts = PurePath(argument).parts
        if parts and parts[0] not in local and os.path.isfile(folder / argument):
            paths[k] = Path(os.path.abspath(folder / argument))
    first = PurePath(arguments[0]).parts
    if 0 not in paths and not (first and first[0] in local):
        program = shutil.which(arguments[0])
        if program is not None:
            paths[0] = Path(program).absolute()
    return paths


class Command(Simulator):
    """A model from a program, run with no shell in a new folder for each point.

    Each {{name}}, {{name[0]}} or {{name:10.4f}} in the command and the templates is an input. A
    run fails if the program exits with an error, passes its timeout or leaves an output unwritten.
    Under a protocol, an exit status of 1 is passed over if the results file is whole.

    Args:
        command: the program and its arguments, as a list.
        templates: files to fill in and write to the run's folder, without a suffix .template. A
            dict maps each name there to its template.
        files: files and folders to copy there as they are.
        outputs: by name, a regular expression whose group is the number in stdout, or a dict with
            `file` and a `pattern` or a `column`. Or a function of the run's folder. By default
            stdout holds only numbers, or JSON. With a protocol, the list of the outputs' names.
        protocol: "dakota" or "aprepro" appends a parameters and a results file to the command.
        inputs: with a protocol, the names in the order of the parameters file.
        jacobian: "central" or "forward" differences, or "driver" to ask a Dakota driver.
        timeout: the seconds after which the program and its children are killed.
        env: variables to add to the program's environment.
        folder: what relative paths start from. By default, the working directory.
        workdir: where the folders of the runs are made. By default, among the temporary files.
        keep: which of those folders stay: "failed", "all" or "none".
        executor, store, step, shapes, num_workers, max_retries, retry_failed, check_store,
            depends_on, version, progress: as for `BlackBox`.
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        templates: Paths | Mapping[str, Any] = (),
        files: Paths = (),
        outputs: Mapping[str, Any] | Sequence[str] | Callable[[Path], Any] | None = None,
        protocol: Literal["dakota", "aprepro"] | None = None,
        inputs: Sequence[str] | None = None,
        jacobian: Literal["central", "forward", "driver"] | None = None,
        timeout: float | None = None,
        env: Mapping[str, str] | None = None,
        folder: str | os.PathLike[str] = ".",
        workdir: str | os.PathLike[str] | None = None,
        keep: Literal["failed", "all", "none"] = "failed",
        executor: Any = None,
        store: str | os.PathLike[str] | Store | None = None,
        step: float | None = None,
        shapes: Any = None,
        num_workers: int | None = None,
        max_retries: int = 0,
        retry_failed: bool = False,
        check_store: bool = False,
        depends_on: Paths = (),
        version: str = "",
        progress: bool | None = None,
    ) -> None:
        is_list = isinstance(command, list | tuple) and len(command) > 0
        if not is_list or not all(isinstance(x, str | os.PathLike) for x in command):
            raise UQError(
                f'command must be a list of words, such as ["solver", "job.in"], not {command!r}. '
                "No shell splits it."
            )
        check_choice("keep", keep, ("failed", "all", "none"))
        if jacobian == "driver" and protocol is None:
            raise UQError('jacobian="driver" needs protocol="dakota". Try jacobian="central".')
        base, words = Path(folder).absolute(), [os.fspath(x) for x in command]
        sources, copied = _template_paths(templates, base), as_paths("files", files, base)
        others = as_paths("depends_on", depends_on, base)
        reader = _reader(outputs, protocol, inputs)
        plan = Program(
            words,
            {name: _template(path) for name, path in sources.items()},
            [str(path) for path in copied],
            reader,
            {name: str(value) for name, value in (env or {}).items()},
            check_timeout(timeout),
            None if workdir is None else str(make_folder(base / workdir)),
            keep,
            str(base),
        )
        names = _input_names(plan)
        local = {PurePath(x).parts[0] for x in (*sources, *plan.output_files())} | {
            x.name for x in copied
        }
        located = _located(words, base, local)
        if 0 not in located and executor is None and local.isdisjoint(PurePath(words[0]).parts):
            raise UQError(f"There is no program {words[0]!r} on the PATH or in {base}.")
        # A program on the PATH is looked up again where it runs.
        beside = [k for k in located if os.path.isfile(base / words[k])]
        guarded = [k for k in beside if k and not os.path.isabs(words[k])]
        guarded = [k for k in guarded if not is_program(located[k])]
        placed = [
            str(located[k]) if k in beside and k not in guarded else x for k, x in enumerate(words)
        ]
        tag = new_tag()
        read = [path for path in located.values() if path.suffix != ".log"]

        def take_snapshot() -> Snapshot:
            texts = {name: _template(path) for name, path in sources.items()}
            program = plan._replace(arguments=placed, templates=texts, guarded=guarded, tag=tag)
            if set(_input_names(program)) != set(names):
                raise UQError("The templates now name other inputs. Make the Command again.")
            watched = [*with_local_imports(read), *copied, *others]
            if protocol is not None:
                watched += [path for path in helper_programs(read, base) if path not in watched]
            watched += [path for path in files_in_options(words) if path not in watched]
            contents = [file_digest(path) for path in watched]
            shown = [Path(x).name if k in located else x for k, x in enumerate(words)]
            filled = {name: text for name, (text, _) in texts.items()}
            identity = identify(shown, filled, contents, _plain(reader), plan.env, version)
            # Not in the digest, since the stores of the first release do not know these.
            further = files_referred_to([*words, *filled.values()], watched, base)
            further += [located[k] for k in guarded if located[k] not in (*watched, *further)]
            if further:
                marks = [file_digest(path) for path in further]
                identity = identity._replace(detail=digest(identity.detail, marks))
                watched += further
            scripts = [script_text(path) for path in watched if path.is_file()]
            if variables := variables_read([*words, *filled.values(), *scripts], plan.env):
                program = program._replace(env=variables | dict(plan.env))
                identity = identity._replace(detail=digest(identity.detail, variables))
            gradients = None
            if jacobian == "driver":
                gradients = program._replace(outputs=reader._replace(wants_gradients=True))
            return Snapshot(identity, program, gradients, watched, reader)

        runner = Runner(
            " ".join(Path(x).name if k in located else x for k, x in enumerate(words))[:80],
            take_snapshot,
            executor=executor,
            num_workers=num_workers,
            store=None if store is None else store if isinstance(store, Store) else base / store,
            max_retries=max_retries,
            retry_failed=retry_failed,
            check_store=check_store,
            progress=progress,
            tag=tag,
            may_be_cut_short=True,
            unseen="other files that the program reads, programs that it starts and environment "
            "variables that a compiled program reads, unless they are under depends_on or env",
        )
        scheme = "own" if jacobian == "driver" else jacobian
        if shapes is None and isinstance(reader, Exchange):
            shapes = dict.fromkeys(reader.outputs, ())
        super().__init__(runner, Arguments(names), jacobian=scheme, step=step, shapes=shapes)


def _plain(reader: Any) -> Any:
    """Without jaxuq's own classes, so that a new release keeps the identity."""
    if isinstance(reader, Mapping):
        return {name: list(field) for name, field in reader.items()}
    return list(reader) if isinstance(reader, tuple) else reader


def _input_names(program: Program) -> tuple[str, ...]:
    texts = [*program.arguments, *(text for text, _ in program.templates.values())]
    listed = program.outputs.inputs if isinstance(program.outputs, Exchange) else ()
    in_placeholders = (match[1] for text in texts for match in PLACEHOLDER.finditer(text))
    names = tuple(dict.fromkeys((*listed, *in_placeholders)))
    if not names:
        raise UQError(
            "The command has no inputs. Write each as {{name}}, with two braces, in an argument or "
            "a template."
        )
    return names
