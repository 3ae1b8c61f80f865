"""Every kind of model, each of which adds up its inputs, beside the truth about its own error."""

import atexit
import dataclasses
import functools
import inspect
import math
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import jaxuq as uq
from tests.composition.inputs import calibration, keywords, taking
from tests.composition.oracle import pick
from tests.helpers import KEY


@dataclasses.dataclass
class Built:
    """The sum is the entry `output` of a dict, or `element` of an array, if either is given."""

    model: object
    error: Callable = lambda u: 0.0
    output: str | None = None
    element: tuple = ()


BUILDERS = {}


def kind(build):
    """`build` takes the shapes of the inputs to add, by name, and the inputs themselves."""
    BUILDERS[build.__name__] = build
    return build


def total(values):
    return sum(jnp.sum(x) for x in values.values())


def row_totals(x):
    return sum(np.reshape(column, (len(column), -1)).sum(1) for column in x.values())


def scatter(u):
    return 0.3 + 0.6 * ndtri(u.varies())


@kind
def function(shapes, inputs):
    return Built(taking(shapes, total))


@kind
def module(shapes, inputs):
    itself = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)

    class Shifted(eqx.Module):
        shift: np.ndarray

        def __call__(self, **values):
            return total(values) + self.shift

        __call__.__signature__ = inspect.Signature([itself, *keywords(shapes)])

    return Built(Shifted(np.array(0.5)), lambda u: 0.5)


@kind
def outputs(shapes, inputs):
    return Built(taking(shapes, lambda x: {"twice": 2 * total(x), "y": total(x)}), output="y")


@kind
def vector(shapes, inputs):
    return Built(taking(shapes, lambda x: jnp.array([2.0, 1.0]) * total(x)), element=(1,))


@kind
def gp(shapes, inputs):
    """Noisy runs far and wide pin the slopes down, and leave the intercept an sd of 0.5."""
    generator = np.random.default_rng(0)
    halves = {name: generator.normal(0, 1e4, (32, *shape)) for name, shape in shapes.items()}
    x = {name: np.concatenate([half, -half]) for name, half in halves.items()}
    kernel = uq.SquaredExponential(length=1e4, sd=1e-3)
    options = {"kernel": kernel, "trend": "linear", "noise": 4.0, "widen": False}
    found = uq.fit_gp(x, row_totals(x), key=KEY, **options)
    return Built(found, lambda u: 0.5 * ndtri(u.unknown()))


@kind
def pce(shapes, inputs):
    design = uq.space_filling(inputs, key=KEY, num_samples=256, spread=2)
    x = {name: design[name] for name in shapes}
    return Built(uq.fit_pce(x, row_totals(x), inputs, degree=1))


@kind
def composed(shapes, inputs):
    part = uq.with_error(
        taking([name for name in shapes if name != "w"], total), uq.Normal(0.3, 0.6)
    )
    return Built(uq.compose(lambda part, w: part + w, part=part), scatter)


@kind
def calibrated(shapes, inputs):
    found = calibration("offset")
    model = uq.calibrated(taking([*shapes, "offset"], total), found)
    return Built(model, lambda u: pick(found.draws["offset"], u.unknown()))


@kind
def with_error(shapes, inputs):
    model = uq.with_error(taking(shapes, total), uq.epistemic(uq.Normal(0.3, 0.6)))
    return Built(model, lambda u: 0.3 + 0.6 * ndtri(u.unknown()))


@kind
def corrected(shapes, inputs):
    """The finest mesh is off by 1, which extrapolation at second order removes."""
    meshed = taking([*shapes, "h"], lambda x: total(x) - x["h"] + 16 * x["h"] ** 2)
    return Built(uq.mesh_corrected(meshed, [1, 0.5, 0.25], safety=1))


@kind
def coupled(shapes, inputs):
    first = taking([*shapes, "v"], lambda x: {"y": total(x) / 2})
    return Built(uq.Coupled(first, lambda y: {"v": y}, start={"v": 0.0}), output="y")


@functools.cache
def _one_pass_law():
    system = uq.Coupled(
        lambda total, noise, v: {"y": (total + noise + v) / 2}, lambda y: {"v": y}, start={"v": 0.0}
    )
    wide = {"design": {"total": uq.Normal(0, 20)}, "ranges": {"v": uq.Normal(0, 20)}}
    table = uq.one_pass(system, {"noise": uq.Normal(0.3, 0.6)}, key=KEY, num_samples=2**14, **wide)
    return table.fit("gaussian")


@kind
def conditioned(shapes, inputs):
    """A table's law takes design variables, so the sum is handed to it as one."""
    model = uq.compose(_one_pass_law().model("total"), total=taking(shapes, total))
    return Built(model, scatter, output="y")


@kind
def black_box(shapes, inputs):
    return Built(uq.BlackBox(taking(shapes, lambda x: sum(map(np.sum, x.values()))), shapes=()))


@kind
def command(shapes, inputs):
    program = (
        'BEGIN { n = split(ARGV[1], x); for (k = 1; k <= n; k++) s += x[k]; printf "%.17g", s }'
    )
    values = " " + " ".join("{{" + name + "}}" for name in shapes)
    return Built(uq.Command(["awk", program, values], shapes=()))


@functools.cache
def _server():
    script = [sys.executable, Path(__file__).with_name("server.py")]
    process = subprocess.Popen(script, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    atexit.register(process.kill)
    return f"http://127.0.0.1:{int(process.stdout.readline())}"


@kind
def umbridge(shapes, inputs):
    size = sum(map(math.prod, shapes.values()))
    return Built(uq.UMBridge(_server(), inputs=list(shapes), config={"size": size}))
