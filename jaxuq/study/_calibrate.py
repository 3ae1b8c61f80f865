"""The [calibrate] table, which replaces the model by its calibrated form for all analyses."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from ..calibration import (
    CalibrationPlan,
    Discrepancy,
    Experiment,
    Noise,
    calibrate,
    calibrated,
    compare_discrepancies,
    per_specimen,
    per_test,
    shared,
)
from ..distributions import unknowns_in, unwrapped
from ..engine import make_problem
from ..errors import suggest
from ..inputs import Inputs
from ._analysis import Job
from ._calibration_report import Calibrated, calibration_sections, calibration_sentences
from ._entries import check_keys
from ._inputs import InputBuilder
from ._schema import Count, StudyError, Texts, as_tables, at_key, read_keys
from ._section import Section
from ._simulator import is_simulator
from ._step import Outcome, Step
from ._test_data import Read, TestsTable, read_tests

_LEVELS = {"shared": shared, "per_specimen": per_specimen}
_SAMPLING = ("method", "modular", "evidence", "num_draws", "num_warmup", "num_chains", "num_nodes")


class _ExperimentTable(TestsTable):
    name: str | None = None


class CalibrateTable(TestsTable):
    parameters: Texts = []
    shared: Texts = []
    per_specimen: Texts = []
    experiments: Annotated[list[dict[str, Any]], BeforeValidator(as_tables)] = []
    compare: list[Literal["none", "constant", "iid", "varying", "gp", "nonstationary"]] = []
    prediction: Literal["function", "score", "none"] = "function"
    method: Literal["auto", "nuts", "smc", "quadrature", "metropolis", "slice"] = "auto"
    modular: bool = False
    evidence: bool = False
    num_draws: Count = 1024
    num_warmup: Count = 384
    num_chains: Count = 4
    num_nodes: Count | None = None
    target_acceptance: float = 0.85


def _is_prior(entry: Any) -> bool:
    return isinstance(entry, dict) and "dist" in entry


def _numbers(key: str, entry: Any, builder: InputBuilder) -> Any:
    """A number, a prior, a word, or a table of those."""
    if isinstance(entry, dict) and not _is_prior(entry):
        return {name: _numbers(f"{key}.{name}", own, builder) for name, own in entry.items()}
    return entry if isinstance(entry, str) else builder.quantity(key, entry)


def _stated(key: str, entry: Any, kind: Any, builder: InputBuilder, outputs: list[str]) -> Any:
    """A `Noise` or a `Discrepancy`, what stands for one, or a table of those by output."""
    if isinstance(entry, list) and kind is Discrepancy:
        return [_stated(f"{key}[{k}]", own, kind, builder, []) for k, own in enumerate(entry)]
    if not isinstance(entry, dict) or _is_prior(entry):
        return entry if entry is None or kind is Discrepancy else _numbers(key, entry, builder)
    if entry and entry.keys() <= set(outputs):
        return {n: _stated(f"{key}.{n}", own, kind, builder, []) for n, own in entry.items()}
    check_keys(key, entry, kind.__init__, name=kind.__name__, others=outputs)
    uncertain = entry.keys() & {"sd", "relative", "length", "mean"}
    with at_key(key):
        return kind(**entry | {w: _numbers(f"{key}.{w}", entry[w], builder) for w in uncertain})


def _taken(job: Job) -> list[str]:
    required, optional, takes_any = job.model.arguments
    return [name for name in job.inputs if takes_any or name in (*required, *optional)]


def _priors(
    table: CalibrateTable, job: Job, measured: set[str]
) -> tuple[dict[Any, Any], list[str]]:
    """For the inputs that lack a column; and the names of those that the calibration keeps."""
    roles = {}
    for word in ("parameters", *_LEVELS):
        for name in getattr(table, word):
            if name not in _taken(job):
                raise StudyError(
                    f"calibrate.{word}: {name!r} is not in the model. {suggest(name, _taken(job))}"
                )
            if name in measured or roles.setdefault(name, word) != word:
                raise StudyError(f"calibrate.{word}: {name!r} has a column, or another role too.")
    priors, kept = {}, []
    for part in job.inputs.parts:
        names, quantity = part.names, part.quantity
        if not (lacking := set(names) & set(_taken(job)) - measured):
            continue
        if any(block.is_interval for block in part.blocks):
            raise StudyError(
                f"inputs.{min(lacking)}: a calibration needs a column or a distribution for this, "
                'not only bounds. If they are equally plausible, use dist = "uniform".'
            )
        is_belief = all(block.kind == "epistemic" for block in part.blocks)
        role = roles.get(names[0], "parameters" if is_belief else "per_test")
        if names[1:] and (
            lacking != set(names) or not (is_belief or set(names) <= set(table.parameters))
        ):
            raise StudyError(
                f"calibrate.parameters: {', '.join(names)} are correlated, so they must all be "
                "parameters, or all have columns."
            )
        if role == "parameters":
            priors[names if names[1:] else names[0]] = quantity
            kept += names if part.blocks else ()
        else:
            with at_key(f"inputs.{names[0]}"):
                own = _LEVELS.get(role, per_test)(unwrapped(quantity))
            priors[names[0]] = own
            kept += names if unknowns_in(own.distribution) else ()
    if not kept:
        raise StudyError('calibrate.parameters: name the inputs to infer, as in ["stiffness"].')
    return priors, kept


def _returns_dict(job: Job, read: Read, table: TestsTable) -> bool:
    """A simulator is not run to find out: there, one heading that is given as text has no name."""
    if is_simulator(job.model) or job.model.is_costly:
        return not isinstance(table.outputs, str)
    return (
        len(read.y) > 1
        or make_problem(job.model, job.inputs, intervals="bounds").layout.names is not None
    )


def _arguments(table: CalibrateTable, job: Job) -> tuple[dict[Any, Any], list[str], dict[str, Any]]:
    builder = InputBuilder.of(job)

    def tests(key: str, own: TestsTable) -> dict[str, Any]:
        read = read_tests(key, own, job.files, _taken(job))
        y = (
            read.y
            if own.data is None or _returns_dict(job, read, own)
            else next(iter(read.y.values()))
        )
        outputs = list(y) if isinstance(y, dict) else []
        return {
            **read._replace(y=y)._asdict(),
            "times": own.times,
            "noise": _stated(f"{key}.noise", own.noise, Noise, builder, outputs),
            "discrepancy": _stated(
                f"{key}.discrepancy", own.discrepancy, Discrepancy, builder, outputs
            ),
        }

    data = tests("calibrate", table)
    data["experiments"] = []
    for k, entry in enumerate(table.experiments):
        own = read_keys(_ExperimentTable, entry, key := f"calibrate.experiments[{k}].")
        data["experiments"].append(Experiment(**tests(key[:-1], own), name=own.name))
    measured = set(data["x"]).intersection(*(own.x for own in data["experiments"]))
    return *_priors(table, job, measured), data


class CalibrateStep(Step):
    name, table = "calibrate", CalibrateTable

    def rehearse(self, table: CalibrateTable, job: Job) -> Outcome:
        priors, kept, data = _arguments(table, job)
        if not job.model.is_costly and not job.earlier:
            CalibrationPlan(job.model, priors, **data).parameters()
        return Outcome(set(kept), job.model, job.inputs)

    def run(self, table: CalibrateTable, job: Job) -> Outcome:
        priors, kept, data = _arguments(table, job)
        given = table.arguments()
        options = {word: given[word] for word in (*_SAMPLING, "target_acceptance") if word in given}
        options |= {"key": job.key, "progress": job.progress}
        comparison = None
        if table.compare:
            forms = {"as stated": data.pop("discrepancy")}
            others = (form for form in table.compare if form != (table.discrepancy or "none"))
            forms |= {form: None if form == "none" else form for form in others}
            comparison = compare_discrepancies(job.model, priors, forms=forms, **data, **options)
            posterior = comparison["as stated"]
        else:
            posterior = calibrate(job.model, priors, **data, **options)
        redrawn = [own.name for own in posterior._forecast.variables if own.name not in kept]
        model = calibrated(job.model, posterior, discrepancy=table.prediction, given=redrawn)
        left = (part for part in job.inputs.parts if part.names[0] not in kept)
        inputs = Inputs({p.names if p.names[1:] else p.names[0]: p.quantity for p in left})
        return Outcome(Calibrated(posterior, comparison, job.model), model, inputs)

    def sentences(self, table: CalibrateTable, result: Calibrated, output: str) -> Iterator[str]:
        return calibration_sentences(result, table.prediction != "none")

    def sections(self, table: CalibrateTable, result: Calibrated, output: str) -> Iterator[Section]:
        return calibration_sections(result, output)
