"""Bayesian networks, as inputs on the labelled cube."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from ..distributions import Block
from ..errors import UQError
from ..inference import ChainSettings, shaped_draws
from ..inputs import Inputs
from ..kernels import unbound
from ..models import Model
from ..numerics import Tails
from ..results import Printable, Summary, Table, analysis, jsonable
from ..runtime import is_concrete
from ._drawing import (
    check_valid,
    draw,
    is_costly,
    refuse_intervals,
    typed,
    typical_arguments,
)
from ._edits import current
from ._reduce import NetworkReduction, reduce
from ._vertex import Spec, Vertex, constant, forward, names_of, with_ancestors
from ._wiring import Graph, build, check_node, specs_from
from .updating import NetworkPosterior, infer
from .updating._evidence import sort_evidence

_MAX_DRAWS = 2**27


class Network(Graph, Printable):
    """A Bayesian network: quantities that depend on each other along a directed acyclic graph.

    A node is anything that can be an input; or a function, model or surrogate whose arguments are
    named like its parents, and which returns a distribution or a value; or another network.
    Nodes may come in any order. The first argument may be `Inputs`, a posterior, a network to
    extend, or a mapping.

    A network serves as the inputs of any analysis, whose model takes the nodes it needs. Each
    random node has its own coordinate of the cube, labelled with its name.

    Examples:
        The prior and the reading have the same sd, so the posterior mean is halfway between them.

        >>> import jax
        >>> import jaxuq as uq
        >>> network = uq.Network(a=uq.Normal(0.0, 1.0), b=lambda a: uq.Normal(a, 1.0))
        >>> posterior = network.infer({"b": 3.0}, key=jax.random.key(0))
        >>> print(f"{posterior.mean['a']:.2f} {posterior.sd['a']:.2f}")
        1.50 0.71
    """

    def __init__(self, nodes: Any = None, /, **named: Any) -> None:
        self._vertices = build(specs_from(nodes, named), typical_arguments)

    # The graph.

    @property
    def names(self) -> tuple[str, ...]:
        """All nodes, parents first."""
        return names_of(self._vertices)

    @property
    def parents(self) -> dict[str, tuple[str, ...]]:
        """The names of each node's parents."""
        return {name: vertex.parent_names for vertex in self._vertices for name in vertex.names}

    @property
    def arcs(self) -> tuple[tuple[str, str], ...]:
        """Pairs of a parent and its child."""
        return tuple((parent, name) for name, parents in self.parents.items() for parent in parents)

    @property
    def roots(self) -> tuple[str, ...]:
        """The nodes without parents."""
        return tuple(name for name, parents in self.parents.items() if not parents)

    @property
    def leaves(self) -> tuple[str, ...]:
        """The nodes without children."""
        taken = {parent for parent, _ in self.arcs}
        return tuple(name for name in self.names if name not in taken)

    @property
    def state_names(self) -> dict[str, tuple[str, ...]]:
        """For each node whose states have names, those names. Its values are their positions."""
        return {vertex.name: vertex.labels for vertex in self._vertices if vertex.labels}

    def to_networkx(self) -> Any:
        """A `networkx.DiGraph`, in which each node has its "kind"."""
        import networkx as nx

        graph = nx.DiGraph()
        graph.add_nodes_from((n, {"kind": v.kinds[n]}) for v in self._vertices for n in v.names)
        graph.add_edges_from(self.arcs)
        return graph

    def __getitem__(self, name: str) -> Any:
        """The distribution of a root, or the model of any other node."""
        try:
            return check_node(name, self._vertices, "Network").source
        except UQError as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def select(self, *names: str) -> "Network":
        """These nodes and their ancestors alone."""
        for name in names or [None]:
            check_node(name, self._vertices, "select")
        return network_of(with_ancestors(self._vertices, names))

    def replace(self, nodes: Any = None, /, **named: Any) -> "Network":
        """A copy with some nodes defined anew. A posterior replaces its nodes as one joint belief.

        A number fixes a node and cuts it from its parents, which is an intervention, not evidence.
        """
        new = specs_from(nodes, named, self.names)
        changed = {name for spec in new for name in spec.names}
        for name in sorted(name for name in changed if "." not in name):
            check_node(name, self._vertices, "replace")
        kept = [vertex for vertex in self._vertices if changed.isdisjoint(vertex.names)]
        for vertex in self._vertices:
            if not changed.isdisjoint(vertex.names) and not changed.issuperset(vertex.names):
                raise UQError(f"{', '.join(vertex.names)} are defined together. Replace them all.")
        position = {name: k for k, name in enumerate(self.names)}
        specs = [*(vertex.spec for vertex in kept), *new]
        return network_from(sorted(specs, key=lambda spec: position.get(spec.names[0], -1)))

    def updated(self, posterior: NetworkPosterior) -> "Network":
        """The network for predictions after `infer`, which keeps variability apart.

        The nodes that the evidence bears on become one joint belief, or their known values. All
        others keep their definitions, and their own coordinates.
        """
        if not isinstance(posterior, NetworkPosterior):
            raise UQError(f"updated takes what infer gave, but got a {type(posterior).__name__}.")
        changes, seen = {}, set()
        for name, finding in (pair for case in posterior._evidence.cases for pair in case.items()):
            vertex = check_node(name, self._vertices, "updated")
            seen.update(vertex.parent_names if finding.kind == "draws" else [name])
        for name, finding in sort_evidence(self._vertices, posterior._evidence).top.items():
            if finding.kind == "value":
                kind = check_node(name, self._vertices, "updated").form.types[0]
                changes[name] = constant(finding.points[0, ...], kind)
        above = names_of(v for v in with_ancestors(self._vertices, seen) if v.form.blocks)
        if learned := tuple(name for name in above if name in posterior.names):
            changes[learned] = posterior.select(*learned)
        return self.replace(changes)

    # As inputs.

    def items(self) -> Iterator[tuple[tuple[str, ...], Any]]:
        """The entries that `Inputs` takes from this."""
        yield self.names, self

    def _current(self) -> "Network":
        return network_of(current(self._vertices))

    @property
    def inputs(self) -> Inputs:
        """The network as `Inputs`."""
        return Inputs(self)  # pyright: ignore[reportArgumentType]

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(block for vertex in self._vertices for block in vertex.form.blocks)

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each node's value, in the order of `names`."""
        return tuple(shape for vertex in self._vertices for shape in vertex.form.shapes)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (len(self.names),) if len(self.names) > 1 else self.shapes[0]

    @property
    def integer_flags(self) -> tuple[bool, ...]:
        return tuple(kind == "i" for vertex in self._vertices for kind in vertex.form.types)

    @property
    def named_shapes(self) -> tuple[tuple[int, ...], ...]:
        return self.shapes

    @property
    def has_atoms(self) -> bool:
        return any(vertex.form.has_atoms for vertex in self._vertices)

    @property
    def is_costly(self) -> bool:
        return is_costly(self._vertices)

    def realize(self, point: Sequence[Tails]) -> Any:
        values = forward(self._vertices, point, {})
        kinds = "".join(vertex.form.types for vertex in self._vertices)
        pairs = zip(self.names, kinds, strict=True)
        typed_values = [values[name] == 1 if kind == "b" else values[name] for name, kind in pairs]
        return typed_values if len(typed_values) > 1 else jnp.asarray(typed_values[0])

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> dict[str, Any]:  # pyright: ignore
        """Joint pseudo-random draws of the nodes, by name, with `shape` as their first axes."""
        vertices = current(self._vertices)
        refuse_intervals(vertices, "Sampling")

        def columns(count: int) -> dict[str, Any]:
            values = draw(vertices, key, count)
            if is_concrete(values):
                check_valid(vertices, values)
            return typed(vertices, values)

        return shaped_draws(columns, key, shape, _MAX_DRAWS)

    # Questions.

    @analysis
    def infer(
        self,
        evidence: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        key: Array,
        noise: Mapping[str, Any] | None = None,
        shared: Sequence[str] = (),
        after: NetworkPosterior | None = None,
        method: Literal["auto", "exact", "smc", "nuts"] = "auto",
        num_draws: int = 1024,
        num_warmup: int = 384,
        num_chains: int = 4,
        progress: bool | None = None,
    ) -> NetworkPosterior:
        """The joint posterior of the nodes that are not known. It runs on the host.

        Args:
            evidence: by node, its value; an `Interval` that holds it, or one bound as in
                `{"low": 3}`; or a list or `Data` of repeated draws with the same parents. A list
                of such mappings, or a DataFrame, holds separate cases, such as specimens, and
                then the posterior is that of what they share.
            key: a JAX key.
            noise: by node, the sd of the error with which its one value is read.
            shared: nodes that are the same in every case, besides the `epistemic` ones.
            after: an earlier posterior, also of a subsystem, whose evidence counts too.
            method: "auto" is exact for a discrete or a linear-Gaussian network. Otherwise it is
                SMC, or NUTS for a smooth network of more than 12 coordinates.
            num_draws: of each chain.
            num_chains: independent runs, which the diagnostics compare.
            num_warmup: of each chain of NUTS.
            progress: show a bar. By default one appears in a terminal after two seconds.
        """
        methods = "auto", "exact", "smc", "nuts"
        sizes = ChainSettings.checked(method, methods, num_draws, num_warmup, num_chains)
        vertices = current(self._vertices)
        return infer(vertices, evidence, key, noise or {}, shared, after, sizes, progress)

    @analysis
    def reduce(
        self,
        output: str,
        *,
        key: Array,
        threshold: float = 0.01,
        measure: Literal["total", "first"] = "total",
        num_samples: int = 2**15,
        progress: bool | None = None,
    ) -> "NetworkReduction[Network]":
        """Fix the nodes that hardly matter to `output`, top down, and drop their ancestors.

        Args:
            output: the node at the top.
            key: a JAX key.
            threshold: a node is fixed if its share of the variance is below this.
            measure: "first" judges by the first-order index alone, as Nannapaneni (2017) does,
                and so misses interactions. "total" also asks that fixing change little.
            num_samples: for each node that is tried, rounded up to a power of two.
            progress: show a bar. By default one appears in a terminal after two seconds.
        """
        vertices = self.select(output)._current()._vertices
        options = output, key, threshold, measure, num_samples, progress
        return unbound(reduce(vertices, network_from, *options))

    # For people.

    _HEADER = ("", "kind", "parents", "definition")

    def _cells(self) -> list[tuple[str, ...]]:
        """The printed row of each node, under `_HEADER`."""
        return [
            (name, kind, ", ".join(v.parent_names), _described(v))
            for v in self._vertices
            for name, kind in v.kinds.items()
        ]

    def _summary(self) -> Summary:
        rows = [self._HEADER, *self._cells()]
        widths = [max(len(row[k]) for row in rows) for k in range(len(self._HEADER))]
        header, *rows = ([x.ljust(n) for x, n in zip(row, widths, strict=True)] for row in rows)
        title = f"Network of {len(self.names)} nodes and {len(self.arcs)} arcs"
        return [title, Table(header, rows)]

    def _main_table(self) -> Table:
        nodes = self.to_dict()["nodes"]
        return Table.by_row(
            "node", {n: x | {"parents": ", ".join(x["parents"])} for n, x in nodes.items()}
        )

    def to_dict(self) -> dict[str, Any]:
        nodes = {
            name: {"kind": v.kinds[name], "parents": v.parent_names, "definition": _described(v)}
            for v in self._vertices
            for name in v.names
        }
        return jsonable({"nodes": nodes, "arcs": self.arcs, "state_names": self.state_names})


def _described(vertex: Vertex) -> str:
    source = vertex.source
    if isinstance(source, Printable) and not isinstance(source, Model):
        return type(source).__name__
    if not isinstance(source, Model):
        return repr(source).partition("\n")[0][:60] or type(source).__name__
    return source.definition


def network_of(vertices: Sequence[Vertex]) -> Network:
    """From nodes that are traced and in order already."""
    network = object.__new__(Network)
    object.__setattr__(network, "_vertices", tuple(vertices))
    return network


def network_from(specs: Sequence[Spec]) -> Network:
    return network_of(build(specs, typical_arguments))
