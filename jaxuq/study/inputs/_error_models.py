"""The entries `noise` and `discrepancy` of a table of tests."""

from typing import Any

from ...calibration import Discrepancy, Noise
from ..files._test_data import TestData, TestsTable
from ..schema._entries import check_keys
from ..schema._tables import at_key
from ._builder import InputBuilder

_MAY_HAVE_PRIORS = {"sd", "relative", "length", "mean"}


def _is_prior(entry: Any) -> bool:
    return isinstance(entry, dict) and "dist" in entry


def _read_hyperparameter(key: str, entry: Any, builder: InputBuilder) -> Any:
    """A number, a prior, a string, or a table of those."""
    if isinstance(entry, dict) and not _is_prior(entry):
        return {
            name: _read_hyperparameter(f"{key}.{name}", inner, builder)
            for name, inner in entry.items()
        }
    return entry if isinstance(entry, str) else builder.quantity(key, entry)


def read_error_model(
    key: str, entry: Any, cls: Any, builder: InputBuilder, outputs: list[str]
) -> Any:
    """A `cls`, which is `Noise` or `Discrepancy`; a shorthand for one; or a table by output."""
    if isinstance(entry, list) and cls is Discrepancy:
        return [
            read_error_model(f"{key}[{k}]", term, cls, builder, []) for k, term in enumerate(entry)
        ]
    if not isinstance(entry, dict) or _is_prior(entry):
        if entry is None or cls is Discrepancy:
            return entry
        return _read_hyperparameter(key, entry, builder)
    if entry and entry.keys() <= set(outputs):
        return {
            output: read_error_model(f"{key}.{output}", inner, cls, builder, [])
            for output, inner in entry.items()
        }
    check_keys(key, entry, cls.__init__, name=cls.__name__, others=outputs)
    with at_key(key):
        hyperparameters = {
            name: _read_hyperparameter(f"{key}.{name}", entry[name], builder)
            for name in entry.keys() & _MAY_HAVE_PRIORS
        }
        return cls(**entry | hyperparameters)


def experiment_arguments(
    key: str, table: TestsTable, tests: TestData, builder: InputBuilder
) -> dict[str, Any]:
    """The arguments of an `Experiment`, from a table and the tests that were read for it."""
    return {
        **tests._asdict(),
        "times": table.times,
        "noise": read_error_model(f"{key}.noise", table.noise, Noise, builder, tests.outputs),
        "discrepancy": read_error_model(
            f"{key}.discrepancy", table.discrepancy, Discrepancy, builder, tests.outputs
        ),
    }
