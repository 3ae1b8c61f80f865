"""Learning a network from a table, and joining networks by arcs learned between them."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import numpy as np

from ...errors import UQError, check_choice
from ...inference import check_options, issue_warnings
from ...models import Model
from ...results import Summary, jsonable, warning_lines
from ...runtime import Progress
from .._network import Network, network_from
from .._vertex import Spec, Vertex, names_of, with_ancestors
from .._wiring import as_names, build
from ._choice import Choice, choose
from ._columns import Cases, read_cases
from ._families import Scorer
from ._knowledge import Knowledge, Parents, read_knowledge
from ._pc_algorithm import pc_stable, reversible_arcs, skeleton
from ._search import exact_search, is_small, num_families, tabu_search

Arcs = Sequence[tuple[str, str]]
FORMS = ("linear", "quadratic", "gp", "shapes")
_MAX_COLUMNS = 200


class LearnedNetwork(Network):
    """A `Network` with the record of how it was learned. Its parameters are point estimates."""

    search: str = eqx.field(static=True)
    """How the arcs were found."""
    criterion: str = eqx.field(static=True)
    """The name of the score."""
    score: Any
    """The score of the graph; higher is better."""
    log_likelihood: Any
    """The log likelihood of the distributions that were chosen."""
    num_observations: int = eqx.field(static=True)
    """The complete rows that it was learned from."""
    _forms: tuple[tuple[str, str], ...] = eqx.field(static=True)
    reversible: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """The arcs whose direction no test of independence can tell."""
    _warnings: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, vertices: tuple[Vertex, ...], **record: Any) -> None:
        self._vertices = vertices
        for name, value in record.items():
            setattr(self, name, value)

    @property
    def forms(self) -> dict[str, str]:
        """The distribution that was chosen for each node, such as "table" or "quadratic"."""
        return dict(self._forms)

    @property
    def warnings(self) -> list[str]:
        """What needs attention, each with its remedy."""
        return list(self._warnings)

    def _listed_warnings(self) -> list[str]:
        return self.warnings

    @property
    def ok(self) -> bool:
        """Whether there is no warning."""
        return not self._warnings

    def _summary(self) -> Summary:
        lines = [
            f"{self.search}, from {self.num_observations:,} rows: "
            f"{self.criterion} {self.score:.4f}, log likelihood {self.log_likelihood:.4f}"
        ]
        if self.reversible:
            lines.append(f"reversible: {', '.join(f'{a} - {b}' for a, b in self.reversible)}")
        return [*super()._summary(), *lines, *warning_lines(self.warnings)]

    def to_dict(self) -> dict[str, Any]:
        names = "search criterion score log_likelihood num_observations forms reversible warnings"
        return super().to_dict() | jsonable({name: getattr(self, name) for name in names.split()})


def _arcs(
    scorer: Scorer, knowledge: Knowledge, method: str, alpha: float, progress: bool | None
) -> tuple[Parents, str]:
    columns, size = scorer.columns, len(scorer.columns)
    if knowledge.required == knowledge.allowed:
        return knowledge.required, "given arcs"
    with Progress("learn_network", size**3 // 2, progress, "links") as bar:
        if method == "pc":
            return pc_stable(columns, knowledge, alpha, bar.update), "PC"
        if method == "hybrid":
            near = skeleton(columns, knowledge, alpha, bar.update)[0]
            allowed = {name: possible & near[name] for name, possible in knowledge.allowed.items()}
            knowledge = knowledge._replace(allowed=allowed)
    is_exact = is_small(knowledge)
    total = num_families(knowledge) if is_exact else 20 * size**2
    with Progress("learn_network", total, progress, "families") as bar:
        scorer.tick = bar.update
        search = exact_search if is_exact else tabu_search
        parents = search(lambda child, candidates: scorer.best(child, candidates)[0], knowledge)
    scorer.tick = lambda done: None
    name = "exact search" if is_exact else "tabu search"
    return parents, f"PC and {name}" if method == "hybrid" else name


def _sparse_row_warnings(choices: Mapping[str, Choice]) -> Iterator[str]:
    for name, choice in choices.items():
        if (sparse := choice.fit.sparse).any():
            yield (
                f"{sparse.sum():,} of {sparse.size:,} combinations of the parents of {name} have "
                "too few rows, and take its distribution over all rows. Gather those cases, or "
                "allow fewer parents."
            )


def _learned(
    columns: Cases,
    knowledge: Knowledge,
    ready: Sequence[Vertex],
    *,
    method: str = "score",
    criterion: str = "bic",
    forms: Sequence[str] = FORMS,
    alpha: float = 0.01,
    prior_size: float = 1.0,
    pseudocount: float = 0.0,
    progress: bool | None = None,
) -> LearnedNetwork:
    """Nodes that are `ready` are kept, unless they gain parents."""
    check_choice("method", method, ("score", "pc", "hybrid"))
    check_choice("criterion", criterion, ("bic", "aic", "bde", "loglik"))
    for form in (forms := as_names(forms, "forms")):
        check_choice("forms", form, FORMS)
    if not (0 < alpha < 1 and 0 < prior_size < np.inf and 0 <= pseudocount < np.inf):
        raise UQError("alpha must lie between 0 and 1, prior_size above 0, pseudocount not below.")
    if len(columns) > _MAX_COLUMNS:
        raise UQError(f"{len(columns):,} columns are past the limit of {_MAX_COLUMNS}.")
    degrees = [k for k, form in ((1, "linear"), (2, "quadratic")) if form in forms] or [1]
    scorer = Scorer(columns, criterion, prior_size, degrees)
    parents, search = _arcs(scorer, knowledge, method, alpha, progress)
    kept = [v for v in ready if all(parents.get(n) == knowledge.required.get(n) for n in v.names)]
    wanted, choices = [name for name in columns if name not in names_of(kept)], {}
    with Progress("learn_network", len(wanted), progress, "nodes") as bar:
        for name in wanted:
            node_parents = [parent for parent in columns if parent in parents[name]]
            choices[name] = choose(scorer, name, node_parents, forms, pseudocount)
            bar.update(len(choices))
    specs = [vertex.spec for vertex in kept]
    for name, choice in choices.items():
        taken = choice.source.arguments.required if isinstance(choice.source, Model) else ()
        specs.append(Spec((name,), choice.source, tuple((n, n) for n in taken)))
    network = LearnedNetwork(
        build(specs),
        search=search,
        criterion=criterion,
        score=np.float64(sum(scorer.best(*family)[0] for family in parents.items())),
        log_likelihood=np.float64(sum(choice.fit.log_likelihood for choice in choices.values())),
        num_observations=columns.count,
        _forms=tuple((name, choice.form) for name, choice in choices.items()),
        reversible=reversible_arcs(parents, knowledge),
        _warnings=tuple(_sparse_row_warnings(choices)),
    )
    return issue_warnings(network)


def learn_network(
    data: Any,
    *,
    method: Literal["score", "pc", "hybrid"] = "score",
    criterion: Literal["bic", "aic", "bde", "loglik"] = "bic",
    arcs: Arcs | None = None,
    required: Arcs = (),
    forbidden: Arcs = (),
    allowed: Mapping[str, Sequence[str]] | None = None,
    order: Sequence[str | Sequence[str]] | None = None,
    max_parents: int | None = None,
    discrete: Sequence[str] | None = None,
    forms: Sequence[str] = FORMS,
    alpha: float = 0.01,
    prior_size: float = 1.0,
    pseudocount: float = 0.0,
    progress: bool | None = None,
) -> LearnedNetwork:
    """The arcs and the distributions of a network, from independent cases.

    Args:
        data: a dict of columns, or a DataFrame. Rows that lack a value are left out.
        method: "score" maximizes the score, exactly for about ten columns; "pc" goes by tests of
            independence; "hybrid" lets the score choose among the links that the tests leave.
        criterion: "bde" applies to tables, and counts other nodes by their BIC.
        arcs: all of them, as (parent, child), so that only the distributions are learned.
        required: arcs that the network must have.
        forbidden: arcs that it must not have.
        allowed: for some nodes, the only parents that they may have.
        order: no arc leads to an earlier name. An inner list holds names of one rank.
        max_parents: of any node; for the tests, the size of the largest set that is given.
        discrete: the columns of numbers that are states. By default, those with at most ten
            values, all whole. Text always is.
        forms: what the score may choose from. Given continuous parents, the mean is "linear",
            "quadratic" or a "gp". Without any, "shapes" adds lognormal, uniform, Johnson and
            mixture distributions to the normal.
        alpha: the level of each test.
        prior_size: the weight of the prior of "bde", in rows.
        pseudocount: added to each cell of a table, so that what was not seen stays possible.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `LearnedNetwork`, which is a `Network` with a record of how it was learned.

    References:
        Silander and Myllymäki (2006) for the exact search; Colombo and Maathuis (2014) for
        PC-stable; Heckerman, Geiger and Chickering (1995) for the BDe score.
    """
    columns = read_cases(data, discrete)
    if arcs is not None and required:
        raise UQError("arcs gives all the arcs, so leave out required.")
    given = required if arcs is None else arcs
    knowledge = read_knowledge(columns, given, forbidden, allowed, order, max_parents)
    if arcs is not None:
        knowledge = knowledge._replace(allowed=knowledge.required)
    options = {"alpha": alpha, "prior_size": prior_size, "pseudocount": pseudocount}
    return _learned(
        columns,
        knowledge,
        (),
        method=method,
        criterion=criterion,
        forms=forms,
        progress=progress,
        **options,
    )


def _merged(networks: Sequence[Network], prefer: Collection[str]) -> Network:
    """One node for each name. What one subsystem computes may be a root of another."""
    chosen: dict[tuple[str, ...], Vertex] = {}
    for vertex in (vertex for network in networks for vertex in network._vertices):
        old = chosen.setdefault(vertex.names, vertex)
        if bool(old.parents) != bool(vertex.parents):
            chosen[vertex.names] = old if old.parents else vertex
        elif not (eqx.tree_equal(old, vertex) or vertex.name in prefer):
            raise UQError(
                f"The networks define {vertex.name!r} differently. If it is one quantity, name it "
                "in shared= to take the first definition. If not, make each network a node."
            )
    return network_from([vertex.spec for vertex in chosen.values()])


def join_networks(
    *networks: Network,
    shared: Sequence[str] = (),
    data: Any = None,
    required: Arcs = (),
    forbidden: Arcs = (),
    allowed: Mapping[str, Sequence[str]] | None = None,
    order: Sequence[str | Sequence[str]] | None = None,
    max_parents: int | None = None,
    discrete: Sequence[str] | None = None,
    **options: Any,
) -> Network:
    """Subsystems as one network, in which nodes of one name are one node.

    With `data` from the whole system, arcs between the subsystems are learned, and so are nodes for
    any further columns. Arcs inside each subsystem stay as they are, and only a node that gains a
    parent is fitted again. The other arguments are those of `learn_network`.

    Args:
        shared: nodes that several subsystems define differently. The first definition is taken.
        **options: `method`, `criterion`, `forms`, `alpha`, `prior_size`, `pseudocount` and
            `progress`, as for `learn_network`.

    Returns:
        A `Network`; with `data`, a `LearnedNetwork`.
    """
    check_options(options, _learned)
    if not networks or not all(isinstance(network, Network) for network in networks):
        raise UQError("join_networks takes networks, as in join_networks(pump, valve).")
    merged = _merged(networks, as_names(shared, "shared"))
    if data is None:
        if options or required or forbidden or allowed or order or max_parents or discrete:
            raise UQError("Arcs between the networks are learned from data=. Give that too.")
        return merged
    columns = read_cases(data, discrete, merged.state_names)
    inner, closed = [], set()
    for vertex in (
        vertex for vertex in merged._vertices if not columns.keys().isdisjoint(vertex.names)
    ):
        # Paths through nodes without a column count as arcs, so that no cycle can close.
        above = with_ancestors(merged._vertices, vertex.parent_names, stop=columns)
        observed = [name for name in vertex.names if name in columns]
        inner += itertools.product((name for name in names_of(above) if name in columns), observed)
        is_open = (
            vertex.is_random and not vertex.names[1:] and set(vertex.parent_names) <= set(columns)
        )
        closed.update(() if is_open else observed)
    barred = [
        (a, b)
        for a, b in itertools.permutations(columns, 2)
        if b in closed or any({a, b} <= set(network.names) for network in networks)
        if (a, b) not in inner
    ]
    knowledge = read_knowledge(
        columns, [*required, *inner], [*forbidden, *barred], allowed, order, max_parents
    )
    # A required arc that is new must count as gained.
    gaining = {child for parent, child in required if (parent, child) not in inner}
    ready = [vertex for vertex in merged._vertices if vertex.name not in gaining]
    return _learned(columns, knowledge, ready, **options)
