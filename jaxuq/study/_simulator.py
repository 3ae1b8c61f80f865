"""A study's model that runs outside JAX, and what the report says of its runs."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from .._results import show
from ..simulators import BlackBox, Command, Simulator, UMBridge
from ._entries import check_keys
from ._schema import ModelTable, StudyError, at_key
from ._section import Section

_MAX_LISTED = 10
_KINDS = {"black_box": BlackBox, "command": Command, "umbridge": UMBridge}


def build_simulator(
    kind: str, source: Any, table: ModelTable, inputs: Sequence[str], folder: Path
) -> Simulator:
    """`kind` is the key that names the model, and `source` its first argument."""
    options = table.arguments(kind, "name")
    make: Callable[..., Simulator] = _KINDS[kind]
    if kind == "umbridge" and "model" in options:
        options["name"] = options.pop("model")
    if kind == "umbridge" or "protocol" in options:
        options.setdefault("inputs", list(inputs))
    check_keys("model", options, make, name=kind, filled=("function", "command", "url", "folder"))
    if kind == "command":
        options["folder"] = folder
    elif "store" in options:
        options["store"] = folder / options["store"]
    if kind == "black_box":
        options["depends_on"] = [folder / path for path in options.get("depends_on", ())]
    with at_key(f"model.{kind}"):
        return make(source, **options)


def refuse_simulator_keys(kind: str, table: ModelTable) -> None:
    for word in table.arguments(kind, "name"):
        raise StudyError(f"model.{word}: this is for a black_box, a command or a umbridge model.")


def simulator_sections(model: Simulator) -> Iterator[Section]:
    facts = model.to_dict()
    notes = [f"The new runs took {facts['seconds']:,.1f} s in all."] * bool(model.num_runs)
    notes += [f"Every run is kept in {model.store.path.name}."] if model.store else []
    if model.num_failed > _MAX_LISTED:
        notes.append("results.json lists more failed runs, with their stderr.")
    rows = [
        (
            ", ".join(f"{name} = {show(x)}" for name, x in run.inputs.items()),
            str(run.error).partition(" (in ")[0],
            run.stderr.strip().rpartition("\n")[2][:200],
        )
        for run in model.failures[:_MAX_LISTED]
    ]
    total = model.num_runs + model.num_reused
    reused = f", of which {model.num_reused:,} came from the store" * bool(model.num_reused)
    yield Section(
        "Simulator runs",
        f"The study used {total:,} run{'s' * (total != 1)} of “{facts['name']}”{reused}. "
        f"{f'{model.num_failed:,}' if model.num_failed else 'None'} failed.",
        [],
        ("Failed at", "Cause", "Last line of stderr"),
        rows,
        notes,
    )
