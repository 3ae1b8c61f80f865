"""Solving for the copula parameters that give the stated correlations, and checking them."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..distributions import Uncertain
from ..distributions.dependence import (
    NUM_PROBES,
    FormulaRelation,
    Marginal,
    Pairs,
    Relation,
    SeriesRelation,
    grid_error,
    nataf,
    pearson_by_quadrature,
    probe_points,
    values_at_scores,
)
from ..errors import UQError, warn
from ..numerics import as_float
from ..runtime import is_concrete
from ._admissible import attained_parameters, check_definite, pair_names, stated_ends
from ._dependent import Dependent, MovingNataf, Statement

_GOOD_ERROR, _MAX_ERROR = 1e-3, 5e-3
_NUM_CHECKED_PROBES = 16
_USE_RANKS = 'Use measure="kendall" or "spearman".'


def solve_copula(statement: Statement, quantities: Mapping[str, Uncertain]) -> Dependent:
    members = tuple(_member(name, quantities[name], statement) for name in statement.names)
    kinds = {
        member.blocks[0].kind: name for name, member in zip(statement.names, members, strict=True)
    }
    if len(kinds) > 1:
        raise UQError(
            f"{kinds['aleatory']} varies, but {kinds['epistemic']} is one unknown value, so they "
            f"cannot be correlated. Make both beliefs or neither, or let {kinds['epistemic']} "
            f"shift {kinds['aleatory']} in the model."
        )
    copula = statement.copula
    if statement.matrix is not None:
        return Dependent(statement, members, None, FormulaRelation(copula, "normal"))
    if copula.name == "clayton":
        _check_clayton(statement)
    ends = stated_ends(statement)
    if statement.measure == "pearson" and any(len(member.blocks) > 1 for member in members):
        return Dependent(
            statement, members, None, _nataf_for_uncertain_marginals(statement, members, ends)
        )
    relation_of = _relations(statement, members)
    relation = relation_of(statement.pairs)
    if ends is not None and is_concrete(relation):
        parameters = _checked(statement, ends, relation, relation_of)
        if isinstance(relation, SeriesRelation):
            _check_remainder(statement, relation, parameters)
    if isinstance(relation, SeriesRelation):
        relation = SeriesRelation(copula, relation.terms[..., 0])
        relation = relation.tabulated() if statement.unknowns else relation
    if statement.unknowns:
        return Dependent(statement, members, None, relation)
    prepare = _prepare if is_concrete((statement, relation)) else eqx.filter_jit(_prepare)
    return Dependent(statement, members, prepare(statement, relation), None)


def _prepare(statement: Statement, relation: Relation) -> Any:
    parameters = relation.parameters(statement.values)
    return statement.copula.prepare(parameters, statement.pairs, len(statement.names))


def _member(name: str, quantity: Uncertain, statement: Statement) -> Marginal:
    try:
        if any(block.picks_key for block in quantity.blocks):
            raise UQError("it is a RandomKey. Draw that noise as an input, such as Normal(0, 1).")
        if quantity.value_shape:
            raise UQError("it is an array. Name its elements as inputs, or use RandomField.")
        member = Marginal(quantity)
    except UQError as error:
        raise UQError(f"Input {name!r} cannot be correlated: {error}") from None
    if statement.measure == "normal":
        return member
    if any(block.kind == "aleatory" for block in member.blocks[1:]):
        warn(
            f"Input {name!r} varies at more than one level, as within and between lots. The "
            "correlation holds within a lot, and that of the pooled values is weaker. If that is "
            'meant, use measure="normal"; if not, give the pooled distribution.'
        )
    if member.has_atoms and statement.measure != "pearson":
        warn(
            f"Input {name!r} is discrete, so the {statement.measure} correlation is the copula's, "
            'and ties change that of the values. Use measure="pearson" or "normal".'
        )
    return member


def _check_clayton(statement: Statement) -> None:
    size, values = len(statement.names), statement.values
    if statement.measure == "normal":
        raise UQError(f"The Clayton copula has no matrix of normal scores. {_USE_RANKS}")
    is_complete = len(statement.pairs) == size * (size - 1) // 2 and not statement.unknowns
    is_even = is_complete and (not is_concrete(values) or np.ptp(values) == 0)
    if size > 2 and (not is_even or statement.measure == "pearson"):
        raise UQError(
            f"The Clayton copula has one parameter, so all pairs of {', '.join(statement.names)} "
            'need the same fixed "kendall" or "spearman" correlation. For others, use '
            'copula="student_t".'
        )


def _checked(
    statement: Statement,
    ends: np.ndarray,
    relation: Relation,
    relation_of: Callable[[Pairs], Relation],
) -> np.ndarray:
    parameters = attained_parameters(statement, relation, ends)
    if len(statement.names) > 2 and statement.copula.name != "clayton":
        check_definite(statement, parameters, relation_of)
    return parameters


@eqx.filter_jit
def _traced_unit(member: Marginal, scores: Any) -> Any:
    return nataf.standardized(member.at_scores(as_float(scores), ())[:, None])


def _unit(name: str, member: Marginal, size: int, others: Sequence[Any], count: int) -> Any:
    """The standardized values at a rule's nodes, shaped (node, probe)."""
    scores = nataf.quadrature_rule(size).scores
    if not is_concrete(member):
        return _traced_unit(member, scores)
    unit = nataf.standardized(values_at_scores(member, scores, others, count if others else 1))
    if np.isnan(unit).any():
        when = " for some values of its parameters" if others else ""
        raise UQError(
            f"Input {name!r} has no Pearson correlation{when}: its variance is zero, "
            f"infinite or not defined, or lies too far out in a tail. {_USE_RANKS}"
        )
    return unit


def _relations(statement: Statement, members: Sequence[Marginal]) -> Callable[[Pairs], Relation]:
    """For marginals that are known, or a measure that they do not affect."""
    from scipy.special import ndtr

    copula, measure = statement.copula, statement.measure
    is_gaussian = copula.name == "gaussian"
    if measure in ("normal", "kendall") or (measure == "spearman" and is_gaussian):
        return lambda _: FormulaRelation(copula, measure)
    if not is_gaussian and not is_concrete((copula, members if measure == "pearson" else ())):
        raise UQError(
            f"With the {copula.name} copula, a {measure} correlation is solved for on the host, so "
            'df and the marginals that it depends on must not be traced. Use measure="kendall".'
        )
    if measure == "spearman":
        ranks = nataf.standardized(ndtr(nataf.quadrature_rule(nataf.FINE).scores))
        return lambda _: pearson_by_quadrature(copula, [ranks], ((0, 0),))
    named = zip(statement.names, members, strict=True)
    units = [_unit(name, member, nataf.FINE, (), 1) for name, member in named]
    if is_gaussian:
        return lambda pairs: SeriesRelation(copula, nataf.mehler_series(units, pairs))
    for name, member, unit in zip(statement.names, members, units, strict=True):
        if member.has_atoms or grid_error(unit[:, 0]) > _GOOD_ERROR:
            raise UQError(
                f"Input {name!r} has jumps or too heavy a tail for a Pearson correlation under the "
                f"{copula.name} copula. {_USE_RANKS}"
            )
    return lambda pairs: pearson_by_quadrature(copula, [unit[:, 0] for unit in units], pairs)


def _check_remainder(statement: Statement, series: SeriesRelation, parameters: np.ndarray) -> None:
    """Between two marginals with jumps, the series converges slowly next to -1 and 1."""
    size = np.abs(parameters).max(2)
    remainder = np.abs(series.terms[nataf.FINE_TERMS :]).sum(0)
    errors = np.where(size < 1 - 1e-9, remainder * size**nataf.FINE_TERMS, 0).max(1)
    if errors.max() > _MAX_ERROR:
        raise UQError(
            f"{pair_names(statement, statement.pairs[errors.argmax()])} both have jumps, and so "
            "strong a Pearson correlation between them cannot be solved for accurately. Use "
            'measure="normal".'
        )


def _nataf_for_uncertain_marginals(
    statement: Statement, members: Sequence[Marginal], ends: np.ndarray | None
) -> MovingNataf:
    """The cheapest rule that is accurate over the marginals' uncertain parameters."""
    copula, pairs, names = statement.copula, statement.pairs, statement.names
    if copula.name != "gaussian":
        raise UQError(
            f"With the {copula.name} copula, a Pearson correlation needs marginals without "
            f"uncertain parameters. {_USE_RANKS}"
        )
    fixed = {
        k: _unit(names[k], member, nataf.FINE, (), 1)
        for k, member in enumerate(members)
        if len(member.blocks) == 1
    }
    leading = {
        k: nataf.hermite_coefficients(unit)[: nataf.COARSE_TERMS] for k, unit in fixed.items()
    }
    known = tuple(leading[k][:, 0] if k in fixed else None for k in range(len(members)))
    if not is_concrete(members):
        return MovingNataf(known, nataf.COARSE[any(member.has_atoms for member in members)])
    points = iter(probe_points([block for member in members for block in member.blocks[1:]]))
    others = [list(itertools.islice(points, len(member.blocks) - 1)) for member in members]

    def unit(k: int, size: int, count: int) -> np.ndarray:
        return fixed[k] if k in fixed else _unit(names[k], members[k], size, others[k], count)

    def terms(size: int, count: int) -> list[np.ndarray]:
        return [
            leading[k] if k in fixed else nataf.hermite_coefficients(unit(k, size, count))
            for k in range(len(members))
        ]

    units = [unit(k, nataf.FINE, _NUM_CHECKED_PROBES) for k in range(len(members))]
    exact = SeriesRelation(copula, nataf.mehler_series(units, pairs))
    trials = np.full((len(pairs), 2, 1), 0.9) * [[-1], [1]]
    trials = trials if ends is None else attained_parameters(statement, exact, ends)

    def error(size: int) -> float:
        rough = SeriesRelation(copula, nataf.mehler_terms(terms(size, _NUM_CHECKED_PROBES), pairs))
        return max(
            np.abs(rough.measured(r) - exact.measured(r)).max() for r in trials.swapaxes(0, 1)
        )

    size = nataf.COARSE[0] if error(nataf.COARSE[0]) <= _GOOD_ERROR else nataf.COARSE[1]
    if size == nataf.COARSE[1] and error(size) > _MAX_ERROR:
        raise UQError(
            f"The marginals of {', '.join(names)} have jumps that move with their uncertain "
            'parameters, so a Pearson correlation cannot be held accurately. Use measure="normal" '
            'or "spearman".'
        )
    if ends is not None:
        probed = terms(size, NUM_PROBES)

        def relation_of(pairs: Pairs) -> SeriesRelation:
            return SeriesRelation(copula, nataf.mehler_terms(probed, pairs))

        _checked(statement, ends, relation_of(pairs), relation_of)
    return MovingNataf(known, size)
