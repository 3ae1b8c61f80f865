"""Writes what tests/io/saved holds.

With --fields, the fields of the stored classes. With a path, a saved file of every kind of object,
for a new format version. Never rewrite the file of a released version.
"""

import argparse
import enum
import json
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxuq as uq
from jaxuq.io._encoding import fields_of, stored_classes

FIELDS = Path(__file__).parent.parent / "tests" / "io" / "saved" / "fields.json"


def stored_fields():
    def members(kind):
        if issubclass(kind, enum.Enum):
            return [f"{name}={own.value}" for name, own in kind.__members__.items()]
        return fields_of(kind)

    return {name: " ".join(sorted(members(own))) for name, own in sorted(stored_classes().items())}


def numbers_of(value):
    """What the object tells its user, by place. Later releases may add to it, and reword it."""
    if isinstance(value, uq.Data):
        told = [own.tolist() for own in value.ranges]
    elif isinstance(value, uq.Inputs):
        told = uq.sobol_design(value, key=jax.random.key(0), num_samples=2, intervals="uniform").x
    elif isinstance(value, uq.Surrogate):
        told = [value.to_dict(), value.predict({n: x[:2] * 1.01 for n, x in value.runs[0].items()})]
    else:
        told = value.to_dict() if hasattr(value, "to_dict") else value.sample(jax.random.key(0))
    leaves = jax.tree.leaves_with_path(told)
    return {jax.tree_util.keystr(path): x for path, x in leaves if not isinstance(x, str)}


def margin(strength, load):
    return strength - load


def stretch(force, compliance):
    return force * compliance


def every_kind():
    """All data here are synthetic."""
    key, noise = jax.random.key(0), np.random.default_rng(0).normal(size=(3, 60))
    few = {"key": key, "num_draws": 32}
    data = uq.Data([9.1, 10.4, 9.8, 11.2, 10.1, 9.5, 10.8], intervals=[(10, 11)])
    inputs = uq.Inputs(strength=uq.epistemic(uq.Normal(10, 0.5)), load=uq.Gumbel(mean=5, sd=1))
    x = uq.space_filling(inputs, key=key, num_samples=16)
    y = x["strength"] ** 2 / x["load"]
    tests = {"x": {"force": [1.0, 2, 3, 4]}, "y": [2.1, 3.9, 6.2, 7.9]}
    experts = [uq.fit_quantiles("normal", {0.05: k, 0.5: k + 5, 0.95: k + 10}) for k in (10, 12)]
    families = uq.fit([uq.Exponential], data, **few)  # Each family takes 400 kB.
    return {
        "data": data,
        "inputs": uq.Inputs(
            a=uq.Normal(1, uq.Interval(1, 2)),
            b=uq.Truncated(uq.Weibull(shape=2, scale=3), 1, 5),
            c=uq.LogNormal(mean=2, cov=0.1),
            d=[1.0, 2.0],
        ).correlate({("b", "c"): 0.4}),
        "field": uq.RandomField(np.linspace(0, 1, 9), uq.Normal(0, 1), length=0.3),
        "fit": families.fits["exponential"],
        "families": families,
        "density": uq.fit_density(data, num_knots=3),
        "box": uq.empirical_box(data),
        "pool": uq.linear_pool(experts),
        "gp": uq.fit_gp(x, y, key=key),
        "pce": uq.fit_pce(x, y, inputs, degree=2),
        "propagate": uq.propagate(
            lambda **x: {"margin": margin(**x)}, inputs, key=key, num_samples=256
        ),
        "pbox": uq.pbox(margin, inputs, key=key, num_outer=4, num_inner=64),
        "sobol": uq.sobol(margin, inputs, key=key, num_samples=256),
        "design": uq.sobol_design(inputs, key=key, num_samples=16),
        "reliability": uq.reliability(margin, inputs, method=uq.FORM(), num_outer=8),
        "least_squares": uq.least_squares(stretch, {"compliance": 1.0}, **tests),
        "calibration": uq.calibrate(
            stretch, {"compliance": uq.Normal(2, 1)}, noise=0.2, **tests, **few
        ),
        "convergence": uq.richardson([0.1, 0.2, 0.4], [1.01, 1.04, 1.16]),
        "network": uq.learn_network({"a": noise[0], "b": noise[0] + noise[1] / 3, "c": noise[2]}),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?")
    parser.add_argument("--fields", action="store_true")
    arguments = parser.parse_args()
    if not (arguments.path or arguments.fields):
        parser.error("give a path, --fields or both")
    if arguments.fields:
        FIELDS.write_text(json.dumps(stored_fields(), indent=1) + "\n")
    if arguments.path:
        jax.config.update("jax_enable_x64", True)
        warnings.simplefilter("ignore", uq.UQWarning)  # The samples are few, for a small file.
        objects = every_kind()
        numbers = {name: numbers_of(value) for name, value in objects.items()}
        uq.save({"objects": objects, "numbers": numbers}, arguments.path)
