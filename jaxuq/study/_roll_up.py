"""The [roll_up] table, which lets the model count only as far as it was shown to be valid."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ..calibration import Discrepancy, Experiment, Noise, per_test
from ..credibility import RollUp, roll_up, with_validity
from ..distributions import Uncertain
from ..errors import suggest
from ..inputs import Inputs
from ..models import Model
from ..surrogates import compose
from ._analysis import Job
from ._calibrate import _stated
from ._inputs import InputBuilder
from ._model import build_model
from ._roll_up_report import RolledUp, roll_up_sections, roll_up_sentences
from ._schema import Count, ModelTable, StudyError, Table, Texts, as_tables, at_key, read_keys
from ._section import Section
from ._step import Outcome, Step
from ._test_data import TestsTable, read_tests
from ._validate import read_alternative

_Chance = Annotated[float, Field(ge=0, le=1)]
_SAMPLING = ("method", "num_draws", "num_warmup", "num_chains", "num_nodes", "target_acceptance")
_NEEDS = {
    "confidence": ("log_bayes_factor", "alternative"),
    "mean_reliability": ("reliability", "tolerance"),
    "joint_reliability": ("reliability", "tolerance"),
}


class _LevelTable(TestsTable):
    name: str
    model: ModelTable
    validity: _Chance
    relevance: _Chance = 1.0


class RollUpTable(Table):
    validity: Literal["confidence", "mean_reliability", "joint_reliability"] | _Chance | None = None
    alternative: dict[str, Any] | None = None
    system: ModelTable | None = None
    link: str | None = None
    inputs: dict[str, Any] = {}
    parameters: Texts = []
    levels: Annotated[list[dict[str, Any]], BeforeValidator(as_tables)] = []
    method: Literal["auto", "nuts", "smc", "quadrature", "metropolis", "slice"] = "auto"
    num_draws: Count = 1024
    num_warmup: Count = 384
    num_chains: Count = 4
    num_nodes: Count | None = None
    target_acceptance: float = 0.85


def _levels(
    table: RollUpTable, job: Job
) -> tuple[dict[str, Any], list[Experiment], dict[str, Any]]:
    """The priors, the experiments, and how far each counts."""
    if "calibrate" in job.earlier or not table.parameters:
        raise StudyError(
            "roll_up.parameters: name the inputs that the levels infer, and leave out [calibrate]."
        )
    given, builder = dict(job.inputs.items()), InputBuilder.of(job)
    for name in (name for name in table.parameters if name not in given):
        raise StudyError(f"roll_up.parameters: {name!r} is no input. {suggest(name, job.inputs)}")
    if any(set(own.names) & set(table.parameters) for own in job.inputs.correlations):
        raise StudyError("roll_up.parameters: these must not be correlated. Use roll_up in Python.")
    priors, levels, tables = {name: given[name] for name in table.parameters}, [], []
    for k, content in enumerate(table.levels):
        own = read_keys(_LevelTable, content, (key := f"roll_up.levels[{k}]") + ".")
        names = list(dict.fromkeys([*job.inputs, *own.x, *own.columns]))
        model = build_model(f"{key}.model", own.model, names, job.files)
        required, optional, _ = model.arguments
        taken = [name for name in names if name in (*required, *optional)]
        read = read_tests(key, own, job.files, taken)
        is_named = own.data is None or not isinstance(own.outputs, str)
        y = read.y if is_named else next(iter(read.y.values()))
        outputs = list(y) if isinstance(y, dict) else []
        stated = {
            word: _stated(f"{key}.{word}", getattr(own, word), kind, builder, outputs)
            for word, kind in (("noise", Noise), ("discrepancy", Discrepancy))
        }
        arguments = read._replace(y=y)._asdict() | stated
        levels.append(Experiment(model=model, name=own.name, times=own.times, **arguments))
        tables.append(own)
        for name in (name for name in taken if name not in read.x and name not in priors):
            quantity = given[name]
            blocks = quantity.blocks if isinstance(quantity, Uncertain) else ()
            if any(block.kind == "epistemic" for block in blocks) and not quantity.has_predictive:
                raise StudyError(
                    f"roll_up.parameters: {name!r} is unknown in {own.name}. Add it here."
                )
            priors[name] = per_test(given[name]) if blocks else given[name]
    counts = {word: [getattr(own, word) for own in tables] for word in ("validity", "relevance")}
    return priors, levels, counts


def _with_parameters(job: Job, rolled: RollUp) -> Inputs:
    left = (part for part in job.inputs.parts if part.names[0] not in rolled.names)
    return Inputs(
        {p.names if p.names[1:] else p.names[0]: p.quantity for p in left} | dict(rolled.items())
    )


def _validity(table: RollUpTable, job: Job) -> tuple[str | None, float]:
    """The member of the validation that it comes from, and the number. A rehearsal has none yet."""
    word = "confidence" if table.validity is None else table.validity
    if not isinstance(word, str):
        return None, word
    if "validate" not in job.earlier:
        raise StudyError("roll_up.validity: give a probability, or add a [validate] table.")
    if (found := job.earlier["validate"]) is None:
        return word, 1.0
    if not found._holds(_NEEDS[word][0]):
        raise StudyError(f'roll_up.validity: "{word}" needs {_NEEDS[word][1]} in [validate].')
    return word, float(getattr(found, word))


def _in_system(table: RollUpTable, job: Job, model: Model) -> Model:
    if table.system is None:
        for word in table.model_fields_set & {"link", "inputs"}:
            raise StudyError(f"roll_up.{word}: this is for a system, as in system.expression = ...")
        return model
    if table.link is None or table.link in (names := [*job.inputs, *table.inputs]):
        raise StudyError("roll_up.link: give the new name by which the system takes the output.")
    system = build_model("roll_up.system", table.system, [*names, table.link], job.files)
    return compose(system, **{table.link: model})


def _rolled(table: RollUpTable, job: Job, *, is_rehearsal: bool) -> Outcome:
    inputs, mixture, builder = job.inputs, None, InputBuilder.of(job)
    if table.levels:
        priors, levels, counts = _levels(table, job)
        if not is_rehearsal:
            options = {w: x for w, x in table.arguments().items() if w in _SAMPLING}
            mixture = roll_up(
                priors, levels, key=job.key, progress=job.progress, **counts, **options
            )
            inputs = _with_parameters(job, mixture)
    else:
        for word in table.model_fields_set & {"parameters", *_SAMPLING}:
            raise StudyError(f"roll_up.{word}: this is for [[roll_up.levels]].")
    model, trusted, word, chance = job.model, None, None, None
    alternative = read_alternative("roll_up.alternative", table.alternative, builder)
    if not table.levels or table.validity is not None or "validate" in job.earlier:
        word, chance = _validity(table, job)
        if alternative is None:
            alternative = getattr(job.earlier.get("validate"), "alternative", None)
        if alternative is not None or not (is_rehearsal and "validate" in job.earlier):
            model = with_validity(model, chance, alternative=alternative)
            trusted = _in_system(table, job, with_validity(job.model, 1, alternative=alternative))
    for name, entry in table.inputs.items():
        with at_key(key := f"roll_up.inputs.{name}"):
            inputs = Inputs(inputs, **{name: builder.quantity(key, entry)})
    result = RolledUp(mixture, word, chance, alternative, trusted)
    return Outcome(result, _in_system(table, job, model), inputs)


class RollUpStep(Step):
    name, table = "roll_up", RollUpTable

    def rehearse(self, table: RollUpTable, job: Job) -> Outcome:
        return _rolled(table, job, is_rehearsal=True)

    def run(self, table: RollUpTable, job: Job) -> Outcome:
        return _rolled(table, job, is_rehearsal=False)

    def sentences(self, table: RollUpTable, result: RolledUp, output: str) -> Iterator[str]:
        return roll_up_sentences(result)

    def sections(self, table: RollUpTable, result: RolledUp, output: str) -> Iterator[Section]:
        return roll_up_sections(result, output)
