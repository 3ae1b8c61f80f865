"""The [filter] table: the inputs are a first state, which readings bring up to date."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import plot
from ..errors import UQError, warn
from ..networks import DynamicNetwork, FilterTrack, Network, NetworkTrack, RemainingLife
from ..networks.dynamic import PREVIOUS, STEP, read_controls, read_readings
from ..results import summary_html
from ._analysis import Job
from ._files import FileOptions
from ._network import graph_figures
from ._nodes import NodeFormula, PassingOn, read_nodes
from ._schema import Count, Positive, at_key
from ._section import Section, draw_figure
from ._step import Outcome, Step
from ._words import numbers

_MAX_FIGURES = 6
_OPTIONS = ("method", "num_particles", "linear", "resample_below", "jitter")


class FilterTable(FileOptions):
    transition: dict[str, Any]
    readings: dict[str, list[Any]] = {}
    data: str | None = None
    columns: list[str] = []
    controls: dict[str, float] = {}
    method: str = "auto"
    num_particles: Count = 1
    linear: list[str] = []
    resample_below: Positive = 0.5
    jitter: float = 0
    num_steps: Count | None = None
    limit: str | None = None
    max_steps: Count = 1000
    num_samples: Count = 10_000


class Tracked(NamedTuple):
    network: DynamicNetwork
    filtered: FilterTrack
    forecast: NetworkTrack | None
    remaining_life: RemainingLife | None

    @property
    def warnings(self) -> list[str]:
        return [text for own in self[1:] if own is not None for text in own.warnings]

    def to_dict(self) -> dict[str, Any]:
        return {name: own.to_dict() for name, own in self._asdict().items() if own is not None}


def dynamic_network(
    key: str, transition: dict[str, Any], controls: dict[str, float], job: Job
) -> tuple[DynamicNetwork, list[str]]:
    """With the inputs as its first state; and the names that have a value at each step."""
    present = list(dict.fromkeys([*job.inputs, *transition, *controls, STEP]))
    names = list(dict.fromkeys([*present, *(PREVIOUS + name for name in present)]))
    nodes = read_nodes(key, transition, names, job)
    return DynamicNetwork(Network(job.inputs), nodes, controls=controls), present


def _read(table: FilterTable, job: Job) -> tuple[DynamicNetwork, Any, Any, Any]:
    """The network, its readings, its controls and its limit."""
    network, present = dynamic_network("filter.transition", table.transition, table.controls, job)
    series = dict(table.readings)
    if table.data is not None:
        options = {w: x for w, x in table.arguments().items() if w in FileOptions.model_fields}
        with at_key("filter.data"):
            if not table.columns:
                raise UQError('name the nodes and controls that it holds, as in columns = ["y"].')
            series |= job.files.read_runs(table.data, columns=table.columns, **options)
            for name in (name for name in table.controls if name not in series):
                with contextlib.suppress(UQError):
                    job.files.read_runs(table.data, columns=[name], **options)
                    warn(
                        f"{table.data} has a column {name!r}. To use it, add it to filter.columns."
                    )
    controls = {name: series.pop(name) for name in table.controls if name in series}
    with at_key("filter.readings" if table.data is None else "filter.columns"):
        readings = read_readings(network._slices, series, is_one=False)
        read_controls(network._slices.defaults, controls, len(next(iter(readings.values()))))
    with at_key("filter.limit"):
        limit = None if table.limit is None else NodeFormula(table.limit, present)
    return network, readings, controls, limit


def _model(job: Job, network: DynamicNetwork) -> Any:
    names = network._slices.carried or [n for n in network._slices.static if n in job.inputs]
    return PassingOn(names) if isinstance(job.model, PassingOn | None) else job.model


class FilterStep(Step):
    name, table = "filter", FilterTable

    def supplies(self, table: FilterTable) -> tuple[str, ...]:
        return tuple(table.transition)

    def rehearse(self, table: FilterTable, job: Job) -> Outcome:
        return Outcome(None, _model(job, _read(table, job)[0]), Network(job.inputs).inputs)

    def run(self, table: FilterTable, job: Job) -> Outcome:
        (network, readings, controls, limit), keys = _read(table, job), jax.random.split(job.key, 3)
        options = {word: x for word, x in table.arguments().items() if word in _OPTIONS}
        found = network.filter(
            readings, controls=controls, key=keys[0], progress=job.progress, **options
        )
        state, ahead, life = found.state, None, None
        common = {"key": keys[1], "num_samples": table.num_samples, "progress": job.progress}
        if table.num_steps is not None:
            ahead = network.forecast(state, num_steps=table.num_steps, **common)
        if limit is not None:
            life = network.remaining_life(state, limit, max_steps=table.max_steps, **common)
        now = Network(state.posterior(key=keys[2]), **network._slices.constant_values())
        inputs = now.inputs
        return Outcome(Tracked(network, found, ahead, life), _model(job, network), inputs)

    def sentences(self, table: FilterTable, result: Tracked, output: str) -> Iterator[str]:
        found, life = result.filtered, result.remaining_life
        for name in [n for n in result.network._slices.carried if not np.ndim(found.mean[n][-1])][
            :2
        ]:
            low, high = numbers(*(end[-1] for end in found.band(name)), spread=found.sd[name][-1])
            yield f"At step {found.steps[-1]}, {name} is between {low} and {high} with 95% belief"
        if life is not None:
            early, middle = (row[1] for row in life._cells()[1:3])
            yield (
                f"The further steps until the limit is reached have a median of {middle}, and a 5% "
                f"quantile of {early}"
            )

    def sections(self, table: FilterTable, result: Tracked, output: str) -> Iterator[Section]:
        network, found, ahead, life = result

        def draw(name: str, ax: Any) -> None:
            own = (
                n for n, x in found.readings.items() if name in network.parents[n] and x.ndim == 1
            )
            plot.track(found, name, readings=next(own, None), ax=ax)
            if ahead is not None and name in network._slices.carried:
                plot.track(ahead, name, ax=ax)

        taken = {*network.parents, *(n for own in network.parents.values() for n in own)}
        names = [n for n in found.state.mean if n in taken and found.mean[n].ndim == 1]
        yield Section(
            "Filter",
            "The belief at each step, given the readings up to it. The table is for the last step, "
            "which is also what the analyses take as their inputs.",
            [draw_figure(draw, name, (4.6, 3.3)) for name in names[:_MAX_FIGURES]],
            found.state._HEADER,
            found.state._cells(),
            [f"Method: {found.state.method}.", f"Log likelihood {found.log_likelihood:.2f}."],
        )
        if life is not None:
            yield Section(
                "Remaining life",
                f"The further steps until {table.limit} is 0 or less. This pools what is unknown "
                "about the present state with the variability of the steps to come.",
                [draw_figure(plot.remaining_life, life, (7, 3.4))],
                life._HEADER,
                life._cells(),
                [f"{life.num_evaluations:,} evaluations."],
            )
        yield Section(
            "One step of the network",
            "",
            graph_figures(network),
            (),
            [],
            [],
            summary_html(network._summary()),
        )
