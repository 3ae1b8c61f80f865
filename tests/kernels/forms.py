"""Places where a model may keep a number. Each gives `times(x)`, and an `edit` that doubles it."""

import dataclasses
import functools
import importlib
import os
import types

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax
from jax.experimental.ode import odeint

import jaxuq as uq


def module_attribute(folder, patch):
    config = types.ModuleType("config")
    config.E = 1.0
    return lambda x: config.E * x, lambda: setattr(config, "E", 2.0)


def reloaded_module(folder, patch):
    name = f"config_{folder.name}"
    (path := folder / f"{name}.py").write_text("E = 1.0\n")
    patch.syspath_prepend(folder)
    config = importlib.import_module(name)

    def edit():
        path.write_text("E = 2.00\n")
        importlib.reload(config)

    return lambda x: config.E * x, edit


def class_attribute(folder, patch):
    class Steel:
        E = 1.0

    return lambda x: Steel.E * x, lambda: setattr(Steel, "E", 2.0)


def slots(folder, patch):
    @dataclasses.dataclass(slots=True)
    class Beam:
        E: float

    beam = Beam(1.0)
    return lambda x: beam.E * x, lambda: setattr(beam, "E", 2.0)


def int_in_a_dict(folder, patch):
    deck = {"plies": 1}

    def times(x):
        out = {}
        out["y"] = deck["plies"] * x
        return out["y"]

    return times, lambda: deck.update(plies=2)


def bool_in_a_dict(folder, patch):
    deck = {"doubled": False}

    def times(x):
        terms = []
        terms.append((1.0 + deck["doubled"]) * x)
        return terms[0]

    return times, lambda: deck.update(doubled=True)


def deep_global(folder, patch):
    space = {}
    exec("E = 1.0\nf0 = lambda x: E * x", space)
    for k in range(1, 7):
        exec(f"f{k} = lambda x: f{k - 1}(x)", space)
    return space["f6"], lambda: space.update(E=2.0)


def decorated(folder, patch):
    """The wrapper takes the name and the module of what it wraps, here one of jaxuq's own."""
    deck = {"E": 1.0}

    @functools.wraps(uq.problems.borehole, assigned=("__module__", "__name__", "__qualname__"))
    def times(x):
        return deck["E"] * x

    del times.__wrapped__
    return times, lambda: deck.update(E=2.0)


def cell_run_again(folder, patch):
    """As in a notebook, the helper is a new function under the old name."""
    space = {}
    exec("def helper(x): return 1.0 * x\ndef times(x): return helper(x)", space)
    return space["times"], lambda: exec("def helper(x): return 2.0 * x", space)


def element_of_a_large_array(folder, patch):
    table = np.ones(640_000)
    return lambda x: float(table[-1]) * x, lambda: table.fill(2.0)


def environment(folder, patch):
    patch.setenv("MODULUS", "1")
    return lambda x: float(os.environ["MODULUS"]) * x, lambda: patch.setenv("MODULUS", "2")


def file(folder, patch):
    (path := folder / "modulus.txt").write_text("1")
    return lambda x: float(path.read_text()) * x, lambda: path.write_text("2")


# These trace to more than one product, and so need kernels of their own.


def large_array(folder, patch):
    table = np.ones(640_000)
    return lambda x: jnp.asarray(table)[(x * 0).astype(int) + 7] * x, lambda: table.fill(2.0)


def _with_body(build):
    """The body is one function throughout, whose trace JAX would keep."""

    def form(folder, patch):
        deck = {"E": 1.0}
        return build(lambda x: deck["E"] * x), lambda: deck.update(E=2.0)

    form.__name__ = build.__name__
    return form


@_with_body
def scan_body(times):
    def body(carry, _):
        return times(carry), None

    return lambda x: lax.scan(body, x, length=1)[0]


@_with_body
def loop_body(times):
    def body(_, carry):
        return times(carry)

    return lambda x: lax.fori_loop(0, 1, body, x)


@_with_body
def while_body(times):
    def body(carry):
        return carry[0] + 1, times(carry[1])

    return lambda x: lax.while_loop(lambda carry: carry[0] < 1, body, (0, x))[1]


@_with_body
def branch(times):
    return lambda x: lax.cond(x > -99, times, jnp.zeros_like, x)


@_with_body
def checkpoint(times):
    return jax.checkpoint(times)


@_with_body
def inner_jit(times):
    return lambda x: jax.jit(lambda y: times(y))(x)


@_with_body
def custom_jvp(times):
    function = jax.custom_jvp(times)
    function.defjvp(lambda x, change: (function(*x), times(*change)))
    return function


@_with_body
def custom_vjp(times):
    function = jax.custom_vjp(times)
    function.defvjp(lambda x: (function(x), None), lambda _, slope: (times(slope),))
    return function


@_with_body
def diffrax_field(times):
    term = diffrax.ODETerm(lambda t, y, x: times(x))
    return lambda x: diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, 0.0, args=x).ys[0]


@_with_body
def odeint_field(times):
    def field(y, t, x):
        return times(x)

    return lambda x: odeint(field, 0.0, jnp.array([0.0, 1.0]), x)[1]


@_with_body
def optimistix_residual(times):
    def residual(y, x):
        return y - times(x)

    return lambda x: optimistix.root_find(residual, optimistix.Newton(1e-9, 1e-9), 0.0, x).value


@_with_body
def equinox_module(times):
    class Scaled(eqx.Module):
        weight: jax.Array

        def __call__(self, x):
            return self.weight * times(x)

    return Scaled(jnp.ones(()))


@_with_body
def callback(times):
    def on_host(x):
        return times(np.asarray(x, np.float32))

    def function(x):
        single = x.astype(np.float32)
        return jax.pure_callback(on_host, single, single, vmap_method="expand_dims")

    return function


PLAIN = (
    *(module_attribute, reloaded_module, class_attribute, slots, int_in_a_dict, bool_in_a_dict),
    *(deep_global, decorated, cell_run_again, element_of_a_large_array, environment, file),
)
STRUCTURED = (
    *(large_array, scan_body, loop_body, while_body, branch, checkpoint, inner_jit),
    *(custom_jvp, custom_vjp, equinox_module, callback),
    *(diffrax_field, odeint_field, optimistix_residual),
)
