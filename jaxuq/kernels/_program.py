"""A jaxpr with its numbers lifted out, so that other numbers compile nothing.

`lift` walks a trace once. It gives each literal and constant a slot, and fingerprints what is left.
`Program.replay` replays the equations with the numbers that it is given.
"""

import dataclasses
import enum
import functools
import sys
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive

from ..runtime import bind, scan_counts
from ._fingerprint import Fingerprint, Fingerprinter, Identity
from ._stale import is_solver

_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_POWERS = ("pow", "_power", "power", "float_power")
_FASTER_WITH_KNOWN_INTEGERS = (
    *("div", "rem", "dynamic_slice", "dynamic_update_slice", "gather"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic"),
)
_JAX_FUNCTIONS = tuple(
    f" at {Path(jax.__file__).parent / '_src' / name}"
    for name in ("numpy", "nn", "scipy", "random", "third_party", "lax/other", "lax/linalg")
)
"""Where functions lie whose numbers and derivative rules no user edits."""


class Lifting(enum.IntEnum):
    """How much of a trace becomes arguments. Each level keeps more of it in the key."""

    VALUES = 0
    """All of it. Custom derivative rules are left out, so it cannot be differentiated there."""
    DERIVATIVES = 1
    """All but what lies inside a function with a custom derivative, whose rule has its numbers."""
    NOTHING = 2
    """XLA then folds and rounds as it would for the bare function."""


class DerivativeNeeded(BaseException):
    """A program without its custom rules was differentiated. No error handler may hide this."""


class _Body(NamedTuple):
    """A branch, loop body or called function. Its numbers begin at `start` of the caller's."""

    program: "Program"
    start: int

    def constants(self, outer: Sequence[Any]) -> Sequence[Any]:
        return outer[self.start : self.start + self.program.num_constants]

    def bind(self, outer: Sequence[Any]) -> Callable[..., list[Any]]:
        return functools.partial(self.program.replay, self.constants(outer))


class _Slot(int):
    """The place of a lifted number."""


class _Step(NamedTuple):
    equation: JaxprEqn
    operands: list[Any]
    bodies: tuple[_Body, ...]


@dataclasses.dataclass(eq=False)
class Program:
    """Equations whose numbers are slots. Programs of one fingerprint compute the same.

    Attributes:
        closure: a slot or a value for each of the jaxpr's constants.
        lacks_rules: whether a custom derivative was left out.
    """

    jaxpr: Jaxpr
    closure: list[Any]
    steps: list[_Step]
    results: list[Any]
    num_constants: int
    fingerprint: Fingerprint
    lacks_rules: bool

    def replay(self, constants: Sequence[Any], *arguments: Any) -> list[Any]:
        def read(operand: Any) -> Any:
            if type(operand) is _Slot:
                return constants[operand]
            return operand.val if isinstance(operand, Literal) else values[operand]

        values: dict[Any, Any] = dict(zip(self.jaxpr.invars, arguments, strict=True))
        for variable, source in zip(self.jaxpr.constvars, self.closure, strict=True):
            values[variable] = constants[source] if type(source) is _Slot else source
        for equation, operands, bodies in self.steps:
            given = list(map(read, operands))
            if bodies:
                outputs = _REPLAYS[equation.primitive.name](
                    equation.params, bodies, constants, given
                )
            elif _divides_by_number(equation, operands, given):
                outputs = [lax.mul(given[0], lax.reciprocal(given[1]))]
            else:
                outputs = bind(equation, given)
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, self.results))

    @functools.cached_property
    def jitted(self) -> Callable[..., list[Any]]:
        """`replay`, traced once however often it is called."""
        return jax.jit(self.replay)


def _divides_by_number(equation: JaxprEqn, operands: Sequence[Any], given: Sequence[Any]) -> bool:
    """XLA multiplies by the reciprocal of a constant, which is several times faster."""
    if equation.primitive is not lax.div_p or type(operands[1]) is not _Slot:
        return False
    return jnp.issubdtype(given[1].dtype, jnp.floating)


# Replaying the equations that have bodies. Each body closes over its numbers.


def _call(_: Any, bodies: Sequence[_Body], constants: Any, operands: list[Any]) -> list[Any]:
    return bodies[0].program.jitted(bodies[0].constants(constants), *operands)


def _checkpoint(params: Any, bodies: Sequence[_Body], constants: Any, operands: list[Any]) -> Any:
    options = {"policy": params["policy"], "prevent_cse": bool(np.any(params["prevent_cse"]))}
    return jax.checkpoint(bodies[0].bind(constants), **options)(*operands)


def _cond(_: Any, bodies: Sequence[_Body], constants: Any, operands: list[Any]) -> list[Any]:
    return lax.switch(operands[0], [body.bind(constants) for body in bodies], *operands[1:])


def _scan(params: Any, bodies: Sequence[_Body], constants: Any, operands: list[Any]) -> list[Any]:
    (num_fixed, num_carried), body = scan_counts(params), bodies[0].bind(constants)
    fixed, rest = operands[:num_fixed], operands[num_fixed:]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*fixed, *carry, *row)
        return outputs[:num_carried], outputs[num_carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(step, rest[:num_carried], rest[num_carried:], **options)
    return [*carry, *rows]


def _while(params: Any, bodies: Sequence[_Body], constants: Any, operands: list[Any]) -> Any:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    goes_on, step = (body.bind(constants) for body in bodies)

    def holds(carry: list[Any]) -> Any:
        return goes_on(*operands[:first], *carry)[0]

    def advance(carry: list[Any]) -> list[Any]:
        return step(*operands[first:second], *carry)

    if not params["cond_jaxpr"].out_avals[0].shape:
        return lax.while_loop(holds, advance, operands[second:])

    # `vmap` gives a loop a condition for each lane, along the leading axes of all that it carries.
    def advance_lanes(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        is_running, carry = state
        axes = tuple(range(is_running.ndim))
        carry = [
            lax.select(lax.broadcast_in_dim(is_running, old.shape, axes), new, old)
            for old, new in zip(carry, advance(carry), strict=True)
        ]
        return holds(carry), carry

    start = holds(operands[second:]), operands[second:]
    return lax.while_loop(lambda state: state[0].any(), advance_lanes, start)[1]


def _without_rule(_: Any, bodies: Sequence[_Body], constants: Any, operands: list[Any]) -> Any:
    return _values_only(bodies[0].program, bodies[0].constants(constants), operands)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _values_only(program: Program, constants: Any, operands: list[Any]) -> list[Any]:
    return program.replay(constants, *operands)


@_values_only.defjvp
def _ask_for_rules(*_: Any) -> Any:
    raise DerivativeNeeded


_REPLAYS: dict[str, Callable[..., list[Any]]] = {
    "jit": _call,
    "closed_call": _call,
    "remat2": _checkpoint,
    "cond": _cond,
    "scan": _scan,
    "while": _while,
    **dict.fromkeys(_CUSTOM_DERIVATIVES, _without_rule),
}
_BODY_NAMES = ("jaxpr", "call_jaxpr", "cond_jaxpr", "body_jaxpr", "branches")


def _bodies_of(equation: JaxprEqn) -> list[Any]:
    parameters = [equation.params[name] for name in _BODY_NAMES if name in equation.params]
    return [
        body
        for parameter in parameters
        for body in (parameter if isinstance(parameter, tuple) else [parameter])
    ]


def _location(body: Any) -> str:
    return getattr(body, "jaxpr", body).debug_info.func_src_info or ""


def _is_jax_function(body: Any) -> bool:
    where = _location(body)
    return any(place in where for place in _JAX_FUNCTIONS)


def _can_replay(equation: JaxprEqn) -> bool:
    """Otherwise it is bound as it is, and the numbers inside it are part of the key."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        placed = (*params["in_shardings"], *params["out_shardings"])
        if any(type(sharding).__name__ != "UnspecifiedValue" for sharding in placed):
            return False
    # A branch by platform must stay one, since the others may not compile here.
    return name in _REPLAYS and params.get("branches_platforms") is None


def _buys_speed(equation: JaxprEqn, position: int, value: Any) -> bool:
    """Whether the compiler does much better if it knows this operand."""
    name = equation.params["name"] if equation.primitive.name == "jit" else equation.primitive.name
    if name in _POWERS and position == 1 and np.ndim(value) == 0 and np.isrealobj(value):
        return float(value).is_integer() or abs(float(value)) == 0.5
    return (
        position > 0
        and name in _FASTER_WITH_KNOWN_INTEGERS
        and np.asarray(value).dtype.kind in "iu"
    )


@functools.cache
def _jax_primitives() -> frozenset[Primitive]:
    """Those whose name says all about them."""
    known = "jax.", "jaxuq.numerics."
    modules = (module for name, module in list(sys.modules.items()) if name.startswith(known))
    return frozenset(
        x for module in modules for x in vars(module).values() if isinstance(x, Primitive)
    )


class _Lifter:
    """One walk over a jaxpr. `rule_depth` counts the orders of custom derivatives to look into."""

    def __init__(self, lifting: Lifting, rule_depth: int) -> None:
        self.lifting, self.rule_depth = lifting, rule_depth
        self.key, self.constants, self.lacks_rules = Fingerprinter(self.whole), [], False
        self.numbers: dict[Any, str] = {}
        self.starts: dict[Program, int] = {}

    def slot(self, value: Any, aval: Any) -> _Slot:
        self.key.words.append(f"slot {aval.dtype}{aval.shape}")
        is_array = isinstance(value, jax.Array)
        self.constants.append(value if is_array else np.asarray(value, aval.dtype))
        return _Slot(len(self.constants) - 1)

    def operand(self, atom: Any, equation: JaxprEqn | None = None, position: int = 0) -> Any:
        if not isinstance(atom, Literal):
            self.key.words.append(self.numbers[atom])
            return atom
        is_known = equation is not None and _buys_speed(equation, position, atom.val)
        if self.lifting < Lifting.NOTHING and not is_known:
            return self.slot(atom.val, atom.aval)
        self.key.add(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
        return atom

    def constant(self, value: Any, aval: Any) -> Any:
        is_array = isinstance(value, np.ndarray | jax.Array) or hasattr(value, "__array__")
        if isinstance(value, jax.core.Tracer) or (is_array and self.lifting < Lifting.NOTHING):
            return self.slot(value, aval)
        self.key.add(value if isinstance(value, jax.Array) or not is_array else np.asarray(value))
        return value

    def name(self, variables: Sequence[Any]) -> None:
        for variable in variables:
            self.numbers[variable] = f"v{len(self.numbers)}"

    def body(self, traced: Any) -> _Body:
        program, constants = _lift_body(traced, self.lifting, self.rule_depth)
        if program not in self.starts:
            self.starts[program] = len(self.constants)
            self.constants += constants
        self.key.add((program.fingerprint, self.starts[program]))
        self.lacks_rules |= program.lacks_rules
        return _Body(program, self.starts[program])

    def whole(self, traced: Any) -> Fingerprint:
        """Of a jaxpr that is not replayed, with its numbers."""
        return _lift_body(traced, Lifting.NOTHING, self.rule_depth)[0].fingerprint

    def step(self, equation: JaxprEqn) -> _Step:
        name, params = equation.primitive.name, equation.params
        self.key.words.append(name)
        if equation.primitive not in _jax_primitives():
            self.key.add(equation.primitive)
        operands = [self.operand(x, equation, k) for k, x in enumerate(equation.invars)]
        self.name(equation.outvars)
        inner = _bodies_of(equation) if name in _REPLAYS else []
        is_call = name == "jit" or name in _CUSTOM_DERIVATIVES
        is_library = is_call and _is_jax_function(inner[0]) and not is_solver(equation)
        most = Lifting.VALUES if name in _CUSTOM_DERIVATIVES else Lifting.DERIVATIVES
        replays = self.lifting <= most and not is_library and _can_replay(equation)
        if name in _CUSTOM_DERIVATIVES:
            params = {"call_jaxpr": params["call_jaxpr"]}
            if replays:
                self.lacks_rules = True
            elif is_library:
                self.key.add(_location(inner[0]))
            elif self.rule_depth:
                self.key.add(_rule_fingerprint(equation, self.rule_depth - 1))
        if name == "jit" and replays:
            params = {}  # Its name, for one, changes nothing.
        for label, value in params.items():
            if not (replays and label in _BODY_NAMES):
                self.key.words.append(label)
                self.key.add(scan_counts(params) if label in ("ft_in", "ft_out") else value)
        return _Step(equation, operands, tuple(map(self.body, inner)) if replays else ())

    def walk(self, traced: Any) -> tuple[Program, list[Any]]:
        jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", None)
        if consts is None and jaxpr.constvars:
            jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        self.name([*jaxpr.constvars, *jaxpr.invars])
        pairs = zip(consts or (), jaxpr.constvars, strict=True)
        closure = [self.constant(value, variable.aval) for value, variable in pairs]
        self.key.words += [f"{x.aval.str_short()}" for x in jaxpr.invars]
        steps = list(map(self.step, jaxpr.eqns))
        self.key.words.append("results")
        results = list(map(self.operand, jaxpr.outvars))
        count, key = len(self.constants), self.key.finish()
        return Program(jaxpr, closure, steps, results, count, key, self.lacks_rules), self.constants


def _rule_fingerprint(equation: JaxprEqn, rule_depth: int) -> Any:
    """Of a custom derivative, which is Python that has not run yet and may read edited numbers."""
    avals: list[Any] = [atom.aval for atom in equation.invars]
    first = equation.params.get("num_consts", 0)
    moving = [k for k, x in enumerate(avals) if k >= first and jnp.issubdtype(x.dtype, jnp.inexact)]

    def derivative(operands: list[Any]) -> Any:
        def call(moved: list[Any]) -> list[Any]:
            changed = dict(zip(moving, moved, strict=True))
            outputs = bind(equation, [changed.get(k, x) for k, x in enumerate(operands)])
            return [x for x in outputs if jnp.issubdtype(x.dtype, jnp.inexact)]

        at = [operands[k] for k in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (at,), (at,))
        outputs, pull_back = jax.vjp(call, at)
        return pull_back(outputs)

    try:
        traced = jax.make_jaxpr(derivative)(avals)
    except Exception as error:
        # Some operand has no derivative, so the rule cannot be seen whole. A user's may be new.
        where = _location(equation.params["call_jaxpr"])
        is_installed = "-packages" in where or str(Path(__file__).parent.parent) in where
        return (where, type(error).__name__) if is_installed else Identity(equation)
    return _Lifter(Lifting.NOTHING, rule_depth).walk(traced)[0].fingerprint


_lifted: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _lift_body(traced: Any, lifting: Lifting, rule_depth: int) -> tuple[Program, list[Any]]:
    """Remembered, since JAX hands out the same body for every call of a jitted function."""
    known = _lifted.setdefault(traced, {})
    if (lifting, rule_depth) not in known:
        program, constants = _Lifter(lifting, rule_depth).walk(traced)
        if program.jaxpr is traced:
            program.jaxpr = traced.replace()  # Or else the entry would keep its own key alive.
        known[lifting, rule_depth] = program, constants
    return known[lifting, rule_depth]


def lift(traced: ClosedJaxpr, lifting: Lifting) -> tuple[Program, list[Any]]:
    """The program, and the numbers with which it gives what `traced` does."""
    return _Lifter(lifting, rule_depth=1).walk(traced)
