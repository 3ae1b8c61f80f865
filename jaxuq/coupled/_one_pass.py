"""One-pass analysis: a table of single passes through the cut system, from which to learn."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
import scipy
from jax import Array

from ..distributions import Distribution, Uniform, as_number, known_distribution
from ..errors import UQError, check_choice, check_count, suggest
from ..inference import fit_gaussian_mixture, issue_warnings, numpy_generator
from ..inputs import Inputs
from ..results import Result, Summary, Table, analysis, format_number, jsonable
from ..runtime import Progress, check_key
from ..sensitivity import flat_columns
from ._basis import MAX_UNREDUCED_SIZE, ComponentBasis, Marginals
from ._conditioned import TITLES
from ._joint import JointSurrogate
from ._result import Calls, failure_notes, noted
from ._system import Coupled
from ._with_inputs import CALLS, Columns, SystemWithInputs

_PILOT_SDS = 4.5
_PATIENCE = 2


def _difference(name: str) -> str:
    return f"{name}.difference"


class PassTable(Result):
    """One row for each pass, in which the disciplines do not yet agree."""

    names: tuple[str, ...] = eqx.field(static=True)
    """The names of the columns."""
    cut: tuple[str, ...] = eqx.field(static=True)
    """The variables that were drawn before each pass."""
    order: tuple[str, ...] = eqx.field(static=True)
    """The disciplines in the order of a pass."""
    columns: dict[str, Any]
    """The design variables, the cut before the pass, its change in the pass, and the rest.

    The change of a variable goes by "name.difference".
    """
    _bases: tuple[ComponentBasis, ...]
    _calls: Calls
    _notes: tuple[str, ...] = eqx.field(static=True)

    @property
    def num_calls(self) -> dict[str, int]:
        """The calls of each discipline, with those of the pilot solves."""
        return self._calls.by_name()

    @property
    def num_rows(self) -> int:
        """The number of passes that worked."""
        return len(self.columns[self.names[0]])

    @property
    def num_components(self) -> dict[str, int]:
        """The principal components that stand for each variable."""
        return {name: basis.count for name, basis in zip(self.names, self._bases, strict=True)}

    @property
    def variance_share(self) -> dict[str, float]:
        """The share of each variable's variance that its components keep."""
        return {
            name: float(basis.share) for name, basis in zip(self.names, self._bases, strict=True)
        }

    def fit(
        self,
        kind: Literal["mixture", "gaussian", "copula"] = "mixture",
        *,
        key: Array | None = None,
        num_components: int | None = None,
        max_components: int = 12,
        progress: bool | None = None,
    ) -> JointSurrogate:
        """A joint distribution for the columns, to be conditioned on a difference of zero.

        Args:
            kind: a "gaussian" has the same spread at every design, and shrinks it. A "copula"
                suits a cut that was drawn from a normal. Only a "mixture" can follow any shape.
            key: a JAX key, for the starts of a mixture.
            num_components: of a mixture. By default BIC picks it, from 1 upward until two more
                have not helped, or up to `max_components`.
            progress: show a bar. By default one appears in a terminal after two seconds.
        """
        check_choice("kind", kind, TITLES)
        if kind != "mixture" and num_components is not None:
            raise UQError(f"num_components is for a mixture, not for a {kind}.")
        pairs = zip(self.names, self._bases, strict=True)
        rows = np.hstack(
            [basis.components(np.asarray(self.columns[n], float)) for n, basis in pairs]
        )
        (length, width), ranges = rows.shape, np.stack([rows.min(0), rows.max(0)])
        if length < 2 * width + 2:
            raise UQError(
                f"{length:,} rows are too few for {width} columns. Take more samples, or name "
                "fewer variables in columns."
            )
        counts, generator, marginals = [1], np.random.default_rng(0), None
        if kind == "mixture":
            check_key(key)
            generator = numpy_generator(key)  # pyright: ignore
            counts = range(1, check_count("max_components", max_components, 64) + 1)
            if num_components is not None:
                counts = [check_count("num_components", num_components, 64)]
        elif kind == "copula":
            marginals = Marginals.of(rows)
            rows = scipy.special.ndtri(scipy.stats.rankdata(rows, axis=0) / (length + 1))
            rows = (rows - rows.mean(0)) / np.maximum(rows.std(0), 1e-12)
        fits, bic = {}, {}
        with Progress("Mixtures", len(counts), progress, "fits") as bar:
            for done, count in enumerate(counts, 1):
                fits[count] = fit_gaussian_mixture(rows, count, generator)
                bic[count] = np.asarray(fits[count].bic(length))
                best = min(bic, key=lambda size: np.nan_to_num(bic[size], nan=np.inf))
                bar.update(done)
                if count - best >= _PATIENCE:
                    break
        best = min(bic, key=lambda size: np.nan_to_num(bic[size], nan=np.inf))
        if np.isnan(bic[best]):
            raise UQError(
                f"{length:,} rows are too few for {best} components. Leave their number to BIC."
            )
        differences, bic = tuple(map(_difference, self.cut)), bic if kind == "mixture" else {}
        weights, means, covariances, _ = fits[best]
        return JointSurrogate(
            kind,
            self.names,
            differences,
            bic,
            self._bases,
            marginals,
            weights,
            means,
            covariances,
            ranges,
            self.cut,
            self._calls,
        )

    def _run_warnings(self) -> Iterator[str]:
        return iter(self._notes)

    def _rows(self) -> list[tuple[str, ...]]:
        return [
            (
                name,
                format_number(np.min(self.columns[name])),
                format_number(np.max(self.columns[name])),
                f"{basis.count}"
                + (f" ({float(basis.share):.1%} of the variance)" if basis.shape else ""),
            )
            for name, basis in zip(self.names, self._bases, strict=True)
        ]

    def _summary(self) -> Summary:
        title = f"{self.num_rows:,} passes through {', '.join(self.order)}"
        lines = [Table(("Column", "Least", "Greatest", "Components"), self._rows())]
        return [title, *lines, self._calls.line(), *self._footer()[1:]]

    def _main_table(self) -> Table:
        return Table.by_column("row", flat_columns(self.columns))

    def to_dict(self) -> dict[str, Any]:
        fields = ("cut", "order", "num_rows", "num_components", "variance_share", "num_calls")
        return jsonable({name: getattr(self, name) for name in fields}) | self._common()


def _as_distribution(what: str, given: Any) -> Distribution:
    if (distribution := known_distribution(given)) is not None:
        return distribution
    if not isinstance(given, Sequence) or len(given) != 2:
        raise UQError(f"{what} must be (low, high) or a distribution, but is {given!r}.")
    low, high = (as_number(end, what) for end in given)
    if not np.all(np.isfinite(high - low) & (low < high)):
        raise UQError(f"{what} must be finite, with low below high, but is {given!r}.")
    return Uniform(low, high)


class _Designs:
    """A design variable is set outright; or, if it is an uncertain input, its mean is."""

    def __init__(self, inputs: Any, design: Mapping[str, Any]) -> None:
        self.distributions = {
            name: _as_distribution(f"design[{name!r}]", stated) for name, stated in design.items()
        }
        inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
        varying = {name for part in inputs.parts if part.blocks for name in part.names}
        self.shifted = [name for name in design if name in varying]
        given = set(inputs.keys())
        fixed = {
            n: distribution
            for n, distribution in self.distributions.items()
            if n in given and n not in varying
        }
        new = {n: distribution for n, distribution in self.distributions.items() if n not in given}
        self.inputs = Inputs(inputs.replace(**fixed), **new)

    def draw(
        self, setting: SystemWithInputs, key: Array, count: int, **extra: Any
    ) -> tuple[Columns, ...]:
        """The inputs, the design variables and `extra`."""
        means = {f"mean of {name}": self.distributions[name] for name in self.shifted}
        x, drawn = setting.draw(key, count, **extra, **means)
        design = {name: drawn.pop(f"mean of {name}", x[name]) for name in self.distributions}
        for name in self.shifted:
            distribution, mean = (
                known_distribution(dict(self.inputs.items()).get(name)),
                x[name].mean(0),
            )
            if distribution is not None:
                mean = np.asarray(distribution.mean)
            x[name] = x[name] - mean + design[name]
        return x, design, drawn


def _checked_cut(system: Coupled, cut: Any, ranges: Mapping[str, Any]) -> tuple[str, ...]:
    if cut is None:
        system._wiring.check_variables("ranges", ranges)
        cut = ranges if ranges and system._wiring.opens(ranges) else system.cut
    cut = (cut,) if isinstance(cut, str) else tuple(dict.fromkeys(cut))
    system.order(cut)
    if not cut:
        raise UQError("The system has no loop, so there is nothing to cut. Use propagate.")
    if unknown := ranges.keys() - set(cut):
        raise UQError(f"ranges: {min(unknown)!r} is not in the cut. {suggest(min(unknown), cut)}")
    return cut


@analysis
def one_pass(
    system: Coupled,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_samples: int | None = None,
    design: Mapping[str, Any] | None = None,
    cut: Collection[str] | None = None,
    ranges: Mapping[str, Any] | None = None,
    columns: Sequence[str] | None = None,
    num_pilot: int = 16,
    variance_share: float = 0.95,
    intervals: Literal["uniform"] | None = None,
    on_failure: Literal["raise", "skip"] = "raise",
    progress: bool | None = None,
) -> PassTable:
    """A table of single passes from drawn values of the cut (Nannapaneni 2017).

    Fit a joint distribution with `.fit()`, and ask for the rows whose cut did not change with
    `.condition()`. That weights each sample by 1 / |det(I - G_u)| and by the density from which
    the cut was drawn, so it is biased unless both are nearly flat.

    Args:
        num_samples: 16,384 by default, or 256 with a costly discipline.
        design: (low, high) or a distribution for each design variable. For an uncertain input,
            that is the range of its mean.
        cut: variables that open every loop. By default those of `ranges` if they do, or else the
            system's cut_basis.
        ranges: (low, high) or a distribution from which to draw variables of the cut. The others
            span 4.5 sds each way of the pilot solves, along their principal components.
        columns: what the table holds besides the design and the cut: variables, or inputs to be
            inferred. By default, the couplings and the outputs.
        num_pilot: solves, if a variable of the cut has no range.
        variance_share: the share that the principal components of an array keep.

    The other arguments are those of `solve_coupled`.

    Returns:
        A `PassTable`.

    References:
        Liang and Mahadevan (2016); Nannapaneni (2017).
    """
    if not (isinstance(variance_share, int | float) and 0 < variance_share <= 1):
        raise UQError(
            f"variance_share must be a share above 0 and at most 1, but got {variance_share!r}."
        )
    designs = _Designs(inputs, design or {})
    setting = SystemWithInputs.on_host(system, designs.inputs, intervals, key, on_failure)
    system, count = setting.system, setting.count(num_samples, 2**14, least=8)
    distributions = {
        name: _as_distribution(f"ranges[{name!r}]", stated)
        for name, stated in (ranges or {}).items()
    }
    cut = _checked_cut(system, cut, distributions)
    wanted = (
        system._reported if columns is None else [columns] if isinstance(columns, str) else columns
    )
    for name in wanted:
        if name not in (choices := (*system._wiring.variables, *designs.inputs)):
            raise UQError(
                f"columns: there is no variable or input {name!r}. {suggest(name, choices)}"
            )
    for name, distribution in distributions.items():
        if (
            max(np.prod(distribution.value_shape), np.size(system.start.get(name, 0)))
            > MAX_UNREDUCED_SIZE
        ):
            raise UQError(f"ranges: {name!r} is a field. Leave its range to the pilot solves.")
    bases, calls = {}, count
    if unknown := [name for name in cut if name not in distributions]:
        num_pilot = check_count("num_pilot", num_pilot, 2**14, least=4)
        x = designs.draw(setting, jax.random.fold_in(key, 1), num_pilot)[0]
        solved = setting.solve(x, progress)
        remedy = "These are the pilot solves. State ranges for the cut to do without them."
        works = setting.usable_rows(x, {name: solved[name] for name in unknown}, on_failure, remedy)
        bases = {name: ComponentBasis.of(solved[name][works], variance_share) for name in unknown}
        calls = calls + solved[CALLS].astype(int).sum(0)
        for name, basis in bases.items():
            if not basis.count:
                raise UQError(f"{name!r} is the same in every pilot solve. State its range.")
            distributions[name] = Uniform(np.full(basis.count, -_PILOT_SDS), _PILOT_SDS)
    x, chosen, held = designs.draw(setting, key, count, **distributions)
    held = {n: bases[n].values(held[n].astype(float)) if n in bases else held[n] for n in cut}
    after = setting.run_pass(x, held, progress)
    changes = {_difference(name): after[name] - held[name] for name in cut}
    table = chosen | held | changes
    table |= {name: (x | after)[name] for name in wanted if name not in table}
    remedy = "The cut may have been drawn where a discipline does not work: state its ranges."
    works = setting.usable_rows(x | held, table, on_failure, remedy)
    table = {name: np.asarray(column[works], float) for name, column in table.items()}
    for name in cut:
        cut_basis = bases.get(name) or ComponentBasis.of(table[name], 1.0)
        # The change shares the basis but not the centre, so that no change stays at zero.
        change = ComponentBasis(
            cut_basis.shape,
            0 * cut_basis.centre,
            cut_basis.loadings,
            cut_basis.projection,
            cut_basis.share,
        )
        bases |= {name: cut_basis, _difference(name): change}
    num_failed, made = int((~works).sum()), setting.calls(calls)
    return issue_warnings(
        PassTable(
            **noted(failure_notes(num_failed, count)),
            cost=made.cost(num_failed),
            names=tuple(table),
            cut=cut,
            order=system.order(cut),
            columns=table,
            _bases=tuple(
                bases.get(name)
                or ComponentBasis.of(column, 1.0 if name in chosen else variance_share)
                for name, column in table.items()
            ),
            _calls=made,
        )
    )
