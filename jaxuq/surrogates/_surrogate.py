"""What all surrogates share: prediction, validation, and being a model with an error of its own."""

import abc
import copy
import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Uncertain, as_shape
from ..errors import ModelError, UQError, caution, check_count, suggest, warn
from ..inputs import key_words
from ..models import Arguments, Model
from ..numerics import default_float
from ..results import Printable, Summary, SummaryPart, Table, format_number, jsonable, warning_lines
from ..runtime import Progress, check_key, full_precision, is_concrete, is_typed_key
from ._columns import InputColumns
from ._host import over_rows
from ._output import Output, SurrogateError, draw_of, draws_of, means_of, moments_of
from ._runs import read_runs
from ._scatter import ComponentScatter, Scatter, moments_with_scatter, with_scatter
from ._validation import SurrogateValidation, critical_value


class RunRecord(eqx.Module):
    """What a surrogate was fitted to."""

    x: Any
    """The inputs of the runs in use, as rows."""
    validations: tuple[SurrogateValidation, ...]
    num_runs: Any
    num_failed: Any
    history: Any = None
    """For an adaptive design, its `AdaptiveHistory`."""


class Surrogate(Model, Printable):
    """A fast, differentiable stand-in for a model, which knows its own error.

    In an analysis that error is one more epistemic source, labelled "<name>.surrogate". Where the
    runs' outputs were a dict, every method gives a dict of what it says.

    If the runs had a `RandomKey`, the surrogate takes it too, and draws the scatter of the runs
    from it. That is variability, and stays apart from the error.
    """

    _columns: InputColumns
    _outputs: tuple[Output, ...]
    _record: RunRecord
    output_names: tuple[str, ...] | None = eqx.field(static=True)
    """The names of the outputs if they were a dict, or else None."""
    name: str = eqx.field(static=True)
    """Of the surrogate's error in an analysis."""
    _needs_float64: bool = eqx.field(static=True)
    _key_names: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)
    _scatters: tuple[Scatter, ...] = eqx.field(default=(), kw_only=True)
    """For a stochastic model, what each output draws from the keys."""
    _title: ClassVar[str]

    def __check_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise UQError(f"A surrogate's name must be text, but got {self.name!r}.")

    def __hash__(self) -> int:
        """Arrays have no hash, and `jax.jit(surrogate.predict)` needs one."""
        return id(self)

    @abc.abstractmethod
    def _details(self, index: int) -> dict[str, Any]:
        """What was fitted for one output: plain values, with a line of text as "description"."""

    def _table(self, details: dict[str, Any]) -> Summary:
        return []

    def _dof(self, index: int) -> Any:
        return np.inf

    def _with_scatter(
        self, key_names: tuple[str, ...], fits: Sequence[Sequence[ComponentScatter]], x: np.ndarray
    ) -> Self:
        if not key_names:
            return self
        outputs, scatters = with_scatter(self._outputs, fits, x)
        return dataclasses.replace(self, _outputs=outputs, _key_names=key_names, _scatters=scatters)

    def _usable(self) -> tuple[Output, ...]:
        if self._needs_float64 and default_float() != np.float64:
            raise UQError(
                "This surrogate was fitted for float64, and float32 would round its predictions "
                'away. Call jax.config.update("jax_enable_x64", True), or fit it again in float32.'
            )
        return self._outputs

    def _by_output(self, values: Sequence[Any]) -> Any:
        names = self.output_names
        return values[0] if names is None else dict(zip(names, values, strict=True))

    def _shaped(self, values: Sequence[Any], batch: tuple[int, ...]) -> Any:
        pairs = zip(values, self._outputs, strict=True)
        return self._by_output([v.reshape(batch + output.response.shape) for v, output in pairs])

    def _points(self, x: Any, *, check: bool = True) -> tuple[Any, tuple[int, ...]]:
        rows, batch = self._columns.rows(x)
        if check and is_concrete((rows, self._columns)):
            self._warn_if_outside(rows, "these points")
        return self._standardize(rows), batch

    def _standardize(self, rows: Any) -> Any:
        return self._columns.standardize(rows)

    def _warn_if_outside(self, rows: np.ndarray, what: str) -> None:
        if text := self._columns.extrapolation(rows, what):
            caution(text)

    # As a model.

    @property
    def arguments(self) -> Arguments:
        return Arguments((*self._columns.names, *self._key_names))

    @property
    def _error(self) -> SurrogateError:
        # The last scores are the errors of the scatter's sds.
        return SurrogateError(sum(o.num_scores for o in self._outputs) + len(self._scatters))

    @property
    def _error_name(self) -> str:
        return f"{self.name}_error" if self.name in self.arguments.required else self.name

    @property
    def definition(self) -> str:
        return self._title

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise ModelError(
            "A surrogate cannot be called inside a model, since its error would be lost. Write "
            "compose(lambda y, limit: limit - y, y=surrogate), or call its mean_model."
        )

    @property
    def own_inputs(self) -> Mapping[str, Uncertain]:
        return {self._error_name: self._error}

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Any:
        x, batch = self._points(values, check=False)
        x, scores = jnp.asarray(x), values[self._error_name]
        draws = draw_of(self._usable(), x, scores)
        for k, scatter in enumerate(self._scatters):
            loadings, error_score = self._outputs[k].response.loadings, scores[-1 - k]
            draws[k] += scatter.draw(loadings, x, self._key_among(values), error_score)
        return self._shaped(draws, batch)

    def _key_among(self, values: Mapping[str, Array]) -> Array:
        """One key from all that it takes, since the runs do not show which caused what."""
        for name in self._key_names:
            if not is_typed_key(values[name]):
                raise ModelError(
                    f"The surrogate draws its scatter from {name!r}, so that input must be "
                    "RandomKey(). To leave the scatter out, use its mean_model."
                )
        first, *others = (values[name] for name in self._key_names)
        for key in others:
            first = jax.random.fold_in(first, key_words(key)[0])
        return first

    def prepare(self, sample: Mapping[str, np.ndarray]) -> Self:
        try:
            rows = self._columns.rows(sample)[0]
        except UQError:  # The analysis says what is wrong with the inputs.
            return self
        if is_concrete(self._columns):
            self._warn_if_outside(rows, "the inputs' values")
        return self

    @property
    def mean_model(self) -> "MeanModel":
        """The mean alone, as a model without error or scatter. It can be called like a function."""
        return MeanModel(self)

    def named(self, name: str) -> Self:
        """A copy whose error has another name."""
        renamed = copy.copy(self)
        object.__setattr__(renamed, "name", name)
        renamed.__check_init__()
        return renamed

    # Prediction.

    def predict(
        self, x: Any, *, noise: bool = False, progress: bool | None = None
    ) -> tuple[Any, Any]:
        """The mean and the sd at `x`, which maps names to numbers or to columns.

        The sd is the surrogate's own error; with `noise`, it is that of a new run. Memory is
        bounded, and `jit`, `vmap` and `grad` work.
        """
        return self._predict(*self._points(x), noise, progress)

    def moments_at(self, x: Any, *, noise: bool = False) -> tuple[Any, Any]:
        """`predict` without its warning, for code that goes outside the runs on purpose."""
        return self._predict(*self._points(x, check=False), noise, False)

    @full_precision()
    def _predict(
        self, points: Any, batch: tuple[int, ...], noise: bool, progress: bool | None
    ) -> tuple[Any, Any]:
        function, subject = moments_of, np.asarray(float(noise))
        if noise and self._scatters:
            function, subject = moments_with_scatter, self._scatters
        both = over_rows(function, (self._usable(), subject), points, progress)
        means, sds = zip(*both, strict=True)
        return self._shaped(means, batch), self._shaped(sds, batch)

    def band(self, x: Any, *, level: float = 0.95, noise: bool = False) -> tuple[Any, Any]:
        """(low, high) at each point. A chaos uses Student's t, which matters for few runs."""
        mean, sd = self.predict(x, noise=noise)
        factors = [critical_value(level, self._dof(k)) for k in range(len(self._outputs))]
        half = jax.tree.map(lambda s, factor: s * float(factor), sd, self._by_output(factors))
        return jax.tree.map(operator.sub, mean, half), jax.tree.map(operator.add, mean, half)

    @full_precision()
    def predict_jointly(self, x: Any) -> tuple[Any, Any]:
        """The mean, and the covariance between all its entries, whose shape is the mean's twice."""
        points, batch = self._points(x)
        both = [output.joint(jnp.asarray(points)) for output in self._usable()]
        shapes = [2 * (batch + output.response.shape) for output in self._outputs]
        covariances = [c.reshape(shape) for (_, c), shape in zip(both, shapes, strict=True)]
        return self._shaped([mean for mean, _ in both], batch), self._by_output(covariances)

    @full_precision()
    def sample(self, key: Array, shape: int | Sequence[int] = (), *, x: Any) -> Any:
        """Whole functions at `x`, with `shape` first. One key gives the same ones at any `x`."""
        check_key(key)
        shape = as_shape(shape)
        count = check_count("the number of functions", math.prod(shape), 2**16)
        points, batch = self._points(x)
        scores = jax.random.normal(key, (count, self._error.size))
        draws = over_rows(draws_of, (self._usable(), scores), points)
        return self._shaped([values.swapaxes(0, 1) for values in draws], (*shape, *batch))

    def extrapolates(self, x: Any) -> np.ndarray:
        """Whether each point lies well outside the runs."""
        rows, batch = self._columns.rows(x)
        return self._columns.outside(rows).reshape(batch)

    # Validation.

    @property
    def validation(self) -> Any:
        """The runs, each predicted without itself."""
        return self._by_output(self._record.validations)

    def validate(self, x: Any, y: Any) -> Any:
        """A `SurrogateValidation` on other runs."""
        runs = read_runs(x, y, "raise", least=1, key_names=self._key_names)
        shapes = {n: v.shape[1:] for n, v in zip(runs.names or [None], runs.y, strict=True)}
        names = self.output_names or [None]
        wanted = {n: output.response.shape for n, output in zip(names, self._outputs, strict=True)}
        if any(shapes.get(name) != shape for name, shape in wanted.items()):
            raise UQError("y must have the names and the shapes that the surrogate was fitted to.")
        mean, sd = self.predict(runs.x, noise=True)
        if runs.names is None:
            return SurrogateValidation("held-out", runs.y[0], mean, sd)
        observed = dict(zip(runs.names, runs.y, strict=True))
        return {n: SurrogateValidation("held-out", observed[n], mean[n], sd[n]) for n in mean}

    def __getitem__(self, name: str) -> Self:
        """The surrogate of one output of a dict, with its error named after it."""
        if name not in (self.output_names or ()):
            hint = suggest(name, self.output_names) if self.output_names else "It has only one."
            raise KeyError(f"The surrogate has no output {name!r}. {hint}")
        k = list(self.output_names or ()).index(name)
        parts = (self._outputs[k : k + 1], self._record.validations[k : k + 1])
        single = eqx.tree_at(lambda s: (s._outputs, s._record.validations), self.named(name), parts)
        object.__setattr__(single, "output_names", None)
        object.__setattr__(single, "_scatters", self._scatters[k : k + 1])
        return single

    # The record.

    @property
    def runs(self) -> tuple[dict[str, np.ndarray], Any]:
        """The x and the y that were fitted, without failed runs, exact copies and random keys."""
        observed = [validation.observed for validation in self._record.validations]
        return self._columns.split(self._record.x), self._by_output(observed)

    @property
    def num_runs(self) -> int:
        """All runs, with those that failed."""
        return int(self._record.num_runs)

    @property
    def num_failed(self) -> int:
        """The runs that gave NaN or infinity, and were left out."""
        return int(self._record.num_failed)

    @property
    def history(self) -> Any:
        """For an adaptive design, its `num_runs`, `relative_rmse`, `target` and `reached`."""
        return self._record.history

    def _warnings(self) -> Iterator[str]:
        if self.num_failed:
            yield (
                f"{self.num_failed:,} of {self.num_runs:,} runs failed and were left out. The "
                "surrogate gives numbers where the model does not, and no run supports those."
            )
        if self.history is not None:
            yield from self.history._warnings()
        for k, name in enumerate(self.output_names or [""]):
            texts = list(self._record.validations[k]._warnings(bool(self._scatters)))
            texts += self._scatters[k]._warnings() if self._scatters else ()
            yield from (f"{name}: {text}" if name else text for text in texts)

    @property
    def warnings(self) -> list[str]:
        """What needs attention, each with its remedy. The fit also issues them."""
        return list(self._warnings())

    def _listed_warnings(self) -> list[str]:
        return self.warnings

    def _announce(self) -> Self:
        """Issue the warnings."""
        for text in self.warnings:
            warn(text)
        return self

    def _summary(self) -> Summary:
        failed = f", {self.num_failed:,} failed" if self.num_failed else ""
        lines: list[SummaryPart] = [
            f"{self._title} of {', '.join(self._columns.names)}: {self.num_runs:,} runs{failed}"
        ]
        lines += [] if self.history is None else self.history._summary()
        for k, name in enumerate(self.output_names or [""]):
            lines += [f"[{name}]"] if name else []
            details = self._details(k)
            lines += [details["description"], *self._record.validations[k]._summary()]
            lines += [self._scatter_in_words(k)] if self._scatters else []
            lines += self._table(details)
        return [*lines, *warning_lines(self.warnings)]

    def _scatter_in_words(self, index: int) -> str:
        scatter = self._scatters[index]
        sd = format_number(np.sqrt(np.mean(scatter.typical_sd**2)), 3)
        varying = " on average, which varies with the inputs" if scatter.varies else ""
        return f"scatter from {', '.join(self._key_names)}: sd {sd}{varying}"

    def _main_table(self) -> Table:
        checks = zip(self.output_names or ["output"], self._record.validations, strict=True)
        return Table.stacked(
            "output", {name: validation._main_table() for name, validation in checks}
        )

    def to_dict(self) -> dict[str, Any]:
        each = [
            self._details(k) | {"validation": validation.to_dict()}
            for k, validation in enumerate(self._record.validations)
        ]
        for details, scatter, output in zip(each, self._scatters, self._outputs, strict=False):
            details["scatter_sd"] = scatter.typical_sd.reshape(output.response.shape)
        fields = {"method": self._title, "inputs": self.arguments.required}
        fields |= each[0] if self.output_names is None else {"outputs": self._by_output(each)}
        fields |= {} if self.history is None else {"history": self.history.to_dict()}
        counts = {"num_runs": self.num_runs, "num_failed": self.num_failed}
        return jsonable(fields | counts | {"warnings": self.warnings})


class MeanModel(Model):
    """A surrogate's mean, without its error."""

    surrogate: Surrogate

    @property
    def arguments(self) -> Arguments:
        return Arguments(self.surrogate._columns.names, self.surrogate._key_names)

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Any:
        x, batch = self.surrogate._points(values, check=False)
        return self.surrogate._shaped(means_of(self.surrogate._usable(), jnp.asarray(x)), batch)

    def prepare(self, sample: Mapping[str, np.ndarray]) -> Self:
        self.surrogate.prepare(sample)
        return self

    def __call__(self, /, **values: Any) -> Any:
        x, batch = self.surrogate._points(values)
        return self.surrogate._shaped(over_rows(means_of, self.surrogate._usable(), x), batch)


def ticker(bar: Progress) -> Callable[[], None]:
    steps = itertools.count(1)
    bar.update(0)
    return lambda: bar.update(next(steps))
