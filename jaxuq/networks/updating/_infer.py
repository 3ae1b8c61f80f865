"""Choosing a method for a network and its evidence, and running it."""

from collections.abc import Mapping, Sequence
from typing import Any

from jax import Array

from ...errors import UQError
from ...inference import (
    ChainSettings,
    PosteriorTraits,
    check_host,
    choose_sampler,
    issue_warnings,
    numpy_generator,
)
from ...models import Model
from ...runtime import check_key, host_errors
from .._drawing import check_valid, refuse_intervals
from .._vertex import Vertex, with_ancestors
from ._constraints import pinned, with_scales
from ._discrete import solve_discrete
from ._evidence import read_evidence, sort_evidence
from ._gaussian import affine_nodes, solve_gaussian
from ._posterior import Inferred, NetworkPosterior, assemble
from ._sampling import by_nuts, by_smc, report
from ._target import NetworkTarget, make_target


def _why_no_gradient(target: NetworkTarget, has_constraints: bool) -> str:
    """Why a gradient cannot guide the sampler, as a clause; empty if it can."""
    if has_constraints:
        return "a computed node has an exact value or an interval"
    layouts = target.layout, *(group.layout for group in target.groups)
    slots = {slot for layout in layouts for slot in layout.slots}
    leading = (*target.above, *(name for group in target.groups for name in group.names))
    for vertex in target.some(leading):
        if isinstance(vertex.source, Model) and not vertex.source.is_differentiable:
            return f"{vertex.name} has no derivative"
        for k, block in enumerate(vertex.form.blocks):
            jumps = block.picks_draw or block.source == "family" or vertex.form.has_atoms
            if (vertex.name, k) in slots and jumps:
                return f"{vertex.name} takes too many separate values to sum over"
    return ""


def _solve(
    vertices: Sequence[Vertex],
    evidence: Any,
    names: tuple[str, ...],
    key: Array,
    sizes: ChainSettings,
    progress: bool | None,
) -> Inferred:
    method, count, generator = sizes.method, sizes.total, numpy_generator(key)
    if method in ("auto", "exact"):
        inferred = solve_discrete(vertices, evidence, key, generator, count)
        if inferred is not None and (inferred.tables or {}).keys() & set(names):
            return inferred
        target = make_target(vertices, evidence)
        if (normal := affine_nodes(target, names)) is not None:
            draws, inferred = solve_gaussian(target, normal, generator, count)
            values = report(target, draws[:, : target.size], generator, draws[:, target.size :])[0]
            return inferred._replace(values=values)
        if inferred is not None:
            return inferred
        if method == "exact":
            raise UQError(
                "There is no exact method here: the nodes that lead to the evidence are neither "
                "all discrete with tables of modest size, nor linear and normal. Use "
                'method="auto".'
            )
    scaled, exact_nodes = with_scales(vertices, evidence)
    target = make_target(vertices, scaled)
    target = pinned(target, exact_nodes) if exact_nodes else target
    roughness = _why_no_gradient(target, scaled is not evidence)
    method = choose_sampler(method, PosteriorTraits(target.size, roughness, modes="unknown"))
    return (by_smc if method == "smc" else by_nuts)(target, key, sizes, progress)


def infer(
    vertices: Sequence[Vertex],
    given: Any,
    key: Array,
    noise: Mapping[str, Any],
    shared: Sequence[str],
    after: NetworkPosterior | None,
    sizes: ChainSettings,
    progress: bool | None,
) -> NetworkPosterior:
    check_key(key)
    check_host("infer")
    if after is not None and not isinstance(after, NetworkPosterior):
        raise UQError(f"after must be what infer gave, but got a {type(after).__name__}.")
    stated = read_evidence(
        vertices, given, noise, shared, after._evidence if after is not None else None
    )
    evidence = sort_evidence(vertices, stated)
    seen = {name for case in (evidence.top, *evidence.cases) for name in case}
    vertices = with_ancestors(vertices, (*evidence.common, *seen))
    refuse_intervals(vertices, "Inference")
    fixed = {name for v in vertices if not (v.parents or v.form.blocks) for name in v.names}
    known = fixed | {name for name, finding in evidence.top.items() if finding.kind == "value"}
    names = tuple(name for name in evidence.common if name not in known)
    if not names:
        raise UQError("Every node is known already, so there is nothing to infer.")
    with host_errors():
        inferred = _solve(vertices, evidence, names, key, sizes, progress)
    check_valid(vertices, inferred.values)
    posterior = assemble(vertices, names, inferred, stated, sizes.num_chains)
    return issue_warnings(posterior)
