"""A study's model that runs outside JAX, and what the report says of its runs."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx

from ..coupled import Coupled
from ..models import Arguments, Model
from ..results import format_number
from ..simulators import BlackBox, Command, Simulator, Store, UMBridge, as_names, check_server
from ._entries import check_keys
from ._files import Files
from ._schema import ModelTable, at_key
from ._section import Section
from ._words import counted

_MAX_LISTED = 10
_CHECKS = {
    None: "No stored run was repeated as a check.",
    "agrees": "One stored run was repeated as a check, and gave the same output.",
    "differs": "One stored run was repeated as a check, and gave another output.",
    "failed": "One stored run was repeated as a check, and failed.",
}
_KINDS: dict[str, Any] = {"black_box": BlackBox, "command": Command, "umbridge": UMBridge}


class NeedsRun(BaseException):
    """A check has come to what only a run can tell. No handler of errors should take this."""


class _Unrun(Model):
    """In a check, what is known of a simulator before it has run."""

    taken: Arguments = eqx.field(static=True)
    has_slopes: bool = eqx.field(static=True)

    @property
    def arguments(self) -> Arguments:
        return self.taken

    @property
    def is_differentiable(self) -> bool:
        return self.has_slopes

    @property
    def is_costly(self) -> bool:
        return True

    def prepare(self, sample: Mapping[str, Any]) -> Model:
        raise NeedsRun

    def evaluate(self, values: Mapping[str, Any], needed: Any) -> Any:
        raise NeedsRun


def simulator_in(model: Any) -> Simulator | None:
    """The model itself, or else the only one of its disciplines that is a simulator."""
    parts = [own.model for own in model._disciplines] if isinstance(model, Coupled) else [model]
    found = [own for own in parts if isinstance(own, Simulator)]
    return found[0] if len(found) == 1 else None


def unrun_system() -> Model:
    """In a check, disciplines that cannot be wired until one of them has run."""
    return _Unrun(Arguments((), (), True), True)


def is_simulator(model: Any) -> bool:
    return isinstance(model, Simulator | _Unrun)


def build_simulator(
    key: str, kind: str, source: Any, table: ModelTable, inputs: Sequence[str], files: Files
) -> Model:
    """`kind` is the key that names the model, and `source` its first argument."""
    options = table.arguments(kind, "name")
    make: Callable[..., Simulator] = _KINDS[kind]
    if kind == "umbridge" and "model" in options:
        options["name"] = options.pop("model")
    if kind == "umbridge" or "protocol" in options:
        options.setdefault("inputs", list(inputs))
    check_keys(key, options, make, name=kind, filled=("function", "command", "url", "folder"))
    if kind == "command":
        options["folder"] = files.folder.absolute()
        _note_files(source, options, files)
    if "store" in options:
        options["store"] = files.folder.absolute() / options["store"]
        options.setdefault("check_store", True)
    if kind == "black_box":
        options["depends_on"] = [files.path_of(path) for path in options.get("depends_on", ())]
    with at_key(f"{key}.{kind}"):
        return _unrun(kind, source, options, files) if files.is_check else make(source, **options)


def _note_files(command: Any, options: Mapping[str, Any], files: Files) -> None:
    """So that the results hold the digests of a driver and its templates."""
    templates = options.get("templates", ())
    named = [*command, *(templates.values() if isinstance(templates, Mapping) else templates)]
    files.paths += filter(os.path.isfile, map(files.path_of, named))


def _unrun(kind: str, source: Any, options: dict[str, Any], files: Files) -> _Unrun:
    """Check all of a simulator that needs no connection and no new file."""
    files.unchecked.append("whether the simulator works, and the names and shapes of its outputs.")
    store, _ = options.pop("store", None), options.pop("workdir", None)
    if store is not None:
        Store(store)
    if "://" in options.get("executor", ""):
        files.unchecked.append(f"the Dask scheduler at {options['executor']}.")
        options["executor"] = "serial"
    if kind == "umbridge":
        check_server(source, store, options.get("version", ""))
        files.unchecked.append(f"the server at {source}.")
        return _Unrun(Arguments(as_names("inputs", options["inputs"])), True)
    made = _KINDS[kind](source, **options)
    return _Unrun(made.arguments, made.is_differentiable)


def simulator_sections(model: Simulator) -> Iterator[Section]:
    facts = model.to_dict()
    notes = [f"The new runs took {facts['seconds']:,.1f} s in all."] * bool(model.num_runs)
    notes += [f"Every run is kept in {model.store.path.name}."] if model.store else []
    if model.num_reused:
        notes.append(_CHECKS[facts["store_check"]])
    if model.store:
        notes.append(
            f"Stored runs serve until the model changes. jaxuq cannot see {model._runner.unseen}."
        )
    if model.num_failed > _MAX_LISTED:
        notes.append("results.json lists more failed runs, with their stderr.")
    rows = [
        (
            ", ".join(f"{name} = {format_number(x)}" for name, x in run.inputs.items()),
            str(run.error).partition(" (in ")[0],
            run.stderr.strip().rpartition("\n")[2][:200],
        )
        for run in model.failures[:_MAX_LISTED]
    ]
    total = model.num_runs + model.num_reused
    reused = f", of which {model.num_reused:,} came from the store" * bool(model.num_reused)
    yield Section(
        "Simulator runs",
        f"The study used {counted(total, 'run')} of “{facts['name']}”{reused}. "
        f"{f'{model.num_failed:,}' if model.num_failed else 'None'} failed.",
        [],
        ("Failed at", "Cause", "Last line of stderr"),
        rows,
        notes,
    )
