"""The [network] table: nodes that follow from the inputs, are learned, or are updated."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import plot
from ..distributions import Normal
from ..errors import check_choice
from ..networks import (
    LearnedNetwork,
    Network,
    NetworkPosterior,
    NetworkReduction,
    join_networks,
    learn_network,
)
from ..networks.updating import read_evidence
from ..results import summary_html
from ._analysis import Job
from ._files import FileOptions
from ._nodes import PassingOn, read_nodes
from ._schema import Count, Positive, Table, at_key
from ._section import Section, draw_figure
from ._step import Outcome, Step
from ._words import counted, numbers, percent

_MAX_SPOKEN = 3
_MAX_DRAWN = 150


class LearnTable(FileOptions):
    data: str
    columns: list[str]
    method: str = "score"
    criterion: str = "bic"
    arcs: list[list[str]] = []
    required: list[list[str]] = []
    forbidden: list[list[str]] = []
    allowed: dict[str, list[str]] = {}
    order: list[str | list[str]] = []
    max_parents: Count = 1
    discrete: list[str] = []
    forms: list[str] = []
    alpha: Positive = 0.01
    prior_size: Positive = 1
    pseudocount: float = 0


class InferTable(Table):
    evidence: dict[str, Any] | list[dict[str, Any]]
    noise: dict[str, Positive] = {}
    shared: list[str] = []
    method: str = "auto"
    num_draws: Count = 1
    num_chains: Count = 1
    num_warmup: Count = 1


class ReduceTable(Table):
    output: str
    threshold: Positive = 0.01
    measure: str = "total"
    num_samples: Count = 1


class NetworkTable(Table):
    nodes: dict[str, Any] = {}
    outputs: list[str] = []
    learn: LearnTable | None = None
    infer: InferTable | None = None
    reduce: ReduceTable | None = None


class Built(NamedTuple):
    network: Network
    learned: LearnedNetwork | None
    posterior: NetworkPosterior | None
    reduction: NetworkReduction | None

    @property
    def warnings(self) -> list[str]:
        return [text for own in self[1:] if own is not None for text in own.warnings]

    def to_dict(self) -> dict[str, Any]:
        return {name: own.to_dict() for name, own in self._asdict().items() if own is not None}


def _learned(table: LearnTable, job: Job, is_rehearsal: bool) -> Any:
    options = table.arguments("data", "columns")
    reading = {word: options.pop(word) for word in FileOptions.model_fields if word in options}
    data = job.files.columns("network.learn", table.data, table.columns, reading)
    if is_rehearsal:
        return Network({name: Normal(x.mean(), 1e-3 * x.std() or 1) for name, x in data.items()})
    with at_key("network.learn"):
        return learn_network(data, progress=job.progress, **options)


def _network(table: NetworkTable, job: Job, learned: Network | None) -> Network:
    given = [Network(job.inputs)] if len(job.inputs) else []
    parts = [*given, *([] if learned is None else [learned])]
    base = join_networks(*parts, shared=job.inputs.keys()) if parts else None
    names = [*(base or ()), *table.nodes]
    return Network(base, **read_nodes("network.nodes", table.nodes, names, job))


def _outcome(
    table: NetworkTable, job: Job, built: Built | None, network: Network, leaves: Any
) -> Outcome:
    for name in table.outputs:
        check_choice("outputs", name, network.names)
    model = PassingOn(table.outputs or leaves) if job.model is None else job.model
    return Outcome(built, model, network.inputs)


class NetworkStep(Step):
    name, table = "network", NetworkTable

    def supplies(self, table: NetworkTable) -> tuple[str, ...]:
        return (*(table.learn.columns if table.learn else ()), *table.nodes)

    def rehearse(self, table: NetworkTable, job: Job) -> Outcome:
        network = _network(table, job, table.learn and _learned(table.learn, job, True))
        if own := table.infer:
            with at_key("network.infer"):
                read_evidence(network._vertices, own.evidence, own.noise, own.shared, None)
        if table.reduce:
            with at_key("network.reduce"):
                check_choice("output", table.reduce.output, network.names)
        return _outcome(table, job, None, network, network.leaves)

    def run(self, table: NetworkTable, job: Job) -> Outcome:
        learned = table.learn and _learned(table.learn, job, False)
        network = after = _network(table, job, learned)
        posterior, reduction, common = None, None, {"key": job.key, "progress": job.progress}
        if table.infer:
            with at_key("network.infer"):
                posterior = network.infer(**table.infer.arguments(), **common)
                after = network.updated(posterior)
        if table.reduce:
            with at_key("network.reduce"):
                reduction = after.reduce(**table.reduce.arguments(), **common)
        varying = [name for name in network.leaves if after.select(name).blocks]
        leaves = varying or list(posterior.names if posterior else network.leaves)
        return _outcome(table, job, Built(network, learned, posterior, reduction), after, leaves)

    def sentences(self, table: NetworkTable, result: Built, output: str) -> Iterator[str]:
        if (learned := result.learned) is not None:
            count = len(learned.reversible)
            yield (
                f"The network learned from {learned.num_observations:,} rows has "
                f"{counted(len(learned.arcs), 'arc')}"
                + f", of which {count} could point either way"
                * bool(count)
            )
        if (posterior := result.posterior) is not None:
            seen = {name for case in posterior._evidence.cases for name in case}
            above = result.network.select(*seen).names if seen else ()
            roots = [n for n in posterior.names if n in above and not np.ndim(posterior.mean[n])]
            for name in roots[:_MAX_SPOKEN]:
                if shares := posterior.probabilities.get(name):
                    state = max(shares, key=shares.__getitem__)
                    claim = f"most likely {state} ({percent(shares[state])})"
                else:
                    low, high = numbers(
                        *posterior.credible_interval()[name], spread=posterior.sd[name]
                    )
                    claim = f"between {low} and {high} with 95% belief"
                yield f"Given the evidence, {name} is {claim}"
        if (reduction := result.reduction) is not None and reduction.fixed:
            yield (
                f"Fixing {', '.join(reduction.fixed)} would change {reduction.output} by "
                f"{100 * reduction.loss:.2g}% of its variance"
            )

    def sections(self, table: NetworkTable, result: Built, output: str) -> Iterator[Section]:
        network, learned, posterior, reduction = result
        yield Section(
            "Network",
            "Each node depends on those that point to it. Continuous nodes are blue, discrete ones "
            "green, computed ones white and given ones grey.",
            graph_figures(network),
            ("", "Kind", "Parents", "Definition"),
            network._cells(),
            [],
        )
        if learned is not None:
            yield Section(
                "Learned nodes",
                "The data show what depends on what, not what causes what. A dashed arc could as "
                "well point the other way. The parameters are point estimates.",
                graph_figures(learned),
                (),
                [],
                [],
                summary_html(learned._summary()),
            )
        if posterior is not None:
            width = 4 if posterior.method == "exact" else None
            yield Section(
                "Nodes given the evidence",
                "The analyses take the nodes that the evidence bears on as one joint belief.",
                [],
                ("", *posterior._HEADER[:width]),
                [(name, *cells[:width]) for name, cells in posterior._cells().items()],
                [
                    *(f"{line}." for line in posterior._state_lines()),
                    f"Method: {posterior.method}.",
                ],
            )
        if reduction is not None:
            yield Section(
                f"Which nodes matter to {reduction.output}",
                "Nodes are tried from the top down. The figure shows what is left once the weak "
                "ones are fixed. The analyses still use the whole network.",
                graph_figures(reduction.network),
                reduction._HEADER,
                reduction._cells(),
                [f"{reduction.num_evaluations:,} evaluations."],
            )


def graph_figures(network: Any) -> list[str]:
    return (
        [draw_figure(plot.network, network, (7, 3.6))] if len(network.parents) <= _MAX_DRAWN else []
    )
