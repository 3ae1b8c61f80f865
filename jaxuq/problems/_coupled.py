"""Systems with feedback between their disciplines."""

import math

import jax.numpy as jnp
from jax import Array

from ..coupled import Coupled
from ..distributions import Normal
from ..inputs import Inputs
from ._reference import ReferenceProblem

Variables = dict[str, Array]
_EARTH_RADIUS, _GRAVITY = 6378140.0, 3.986e14
_EXPOSED_AREA = 13.85


def _first(u21: Array, x1: Array, x2: Array, x3: Array) -> Variables:
    common = x1**2 + 2 * x2
    return {"u12": common - x3 + 2 * jnp.sqrt(u21), "g1": 4.5 - (common + x3 + x2 * jnp.exp(-u21))}


def _second(u12: Array, x1: Array, x4: Array, x5: Array) -> Variables:
    return {"u21": x1 * x4 + x4**2 + x5 + u12, "g2": jnp.sqrt(x1) + x4 + 0.4 * x1 * x5}


def _system(g1: Array, g2: Array) -> Variables:
    return {"f": g2 - g1}


def two_disciplines() -> ReferenceProblem:
    """Two disciplines that exchange u12 and u21 (after Du and Chen 2005).

    The exact moments are by quadrature of the closed-form solution.

    Returns:
        A `ReferenceProblem` whose model is `Coupled`, with the exact means and sds.
    """
    model = Coupled(first=_first, second=_second, system=_system, start={"u12": 5.0})
    exact = {
        "mean": {"u12": 8.913064, "u21": 11.923064, "g1": 0.489992, "g2": 2.398738, "f": 1.908746},
        "sd": {"u12": 0.469072, "u21": 0.690246, "g1": 0.300330, "g2": 0.140548, "f": 0.382069},
    }
    return ReferenceProblem(model, Inputs({f"x{k}": Normal(1, 0.1) for k in range(1, 6)}), exact)


def _orbit(H: Array) -> Variables:
    radius, target = _EARTH_RADIUS + H, 235000 / _EARTH_RADIUS
    speed = jnp.sqrt(_GRAVITY / radius)
    period = 2 * math.pi * radius / speed
    return {
        "v": speed,
        "T_orbit": period,
        "T_eclipse": period / math.pi * jnp.asin(_EARTH_RADIUS / radius),
        "theta_slew": jnp.atan(math.sin(target) / (1 - math.cos(target) + H / _EARTH_RADIUS)),
    }


def _attitude(
    I_max: Array,
    I_min: Array,
    v: Array,
    theta_slew: Array,
    H: Array,
    F_s: Array,
    theta: Array,
    L_sp: Array,
    q: Array,
    R_D: Array,
    L_a: Array,
    C_d: Array,
) -> Variables:
    cube = (_EARTH_RADIUS + H) ** 3
    gravity = 1.5 * _GRAVITY / cube * (I_max - I_min) * jnp.sin(2 * jnp.radians(theta))
    solar = L_sp * F_s * _EXPOSED_AREA * (1 + q) / 2.9979e8
    magnetic = 2 * 7.96e15 / cube * R_D
    drag = L_a * 5.148e-11 * C_d * _EXPOSED_AREA * v**2 / 2
    disturbance = jnp.sqrt(gravity**2 + solar**2 + magnetic**2 + drag**2)
    torque = jnp.maximum(4 * theta_slew * I_max / 760**2, disturbance)
    # The wheels' 6000 rpm enter unconverted, as they do wherever this benchmark is used.
    return {"tau_tot": torque, "P_ACS": 6000 * torque + 3 * 20}


def _power(P_ACS: Array, T_orbit: Array, T_eclipse: Array, P_other: Array, F_s: Array) -> Variables:
    total, daylight = P_ACS + P_other, T_orbit - T_eclipse
    from_arrays = total * (T_eclipse / 0.6 + daylight / 0.8) / daylight
    area = from_arrays / (0.22 * F_s * 0.77 * (1 - 0.0375) ** 15)
    # Three arrays, each three times as long as it is wide.
    length, thickness = jnp.sqrt(area), 0.005
    width = length / 3
    mass, arm = 2 * 700 * length * width * thickness, (2 + length / 2) ** 2
    about_x = 6200 + mass * ((length**2 + thickness**2) / 12 + arm)
    about_y = 6200 + mass * (thickness**2 + width**2) / 12
    about_z = 4700 + mass * ((length**2 + width**2) / 12 + arm)
    return {
        "P_tot": total,
        "A_sa": area,
        "I_max": jnp.maximum(jnp.maximum(about_x, about_y), about_z),
        "I_min": jnp.minimum(jnp.minimum(about_x, about_y), about_z),
    }


def firesat() -> ReferenceProblem:
    """A satellite that detects fires (Sankararaman 2012), in SI units and with theta in degrees.

    Its orbit feeds attitude control and power, which exchange P_ACS and the moments of inertia.

    Returns:
        A `ReferenceProblem` whose model is `Coupled`, with no exact answers.
    """
    model = Coupled(
        orbit=_orbit,
        attitude=_attitude,
        power=_power,
        start={"P_ACS": 150.0},
        outputs=["P_tot", "A_sa", "tau_tot", "P_ACS", "I_max", "I_min"],
    )
    inputs = Inputs(
        H=Normal(18e6, 1e6),
        P_other=Normal(1000, 50),
        F_s=Normal(1400, 20),
        theta=Normal(15, 1),
        L_sp=Normal(2, 0.4),
        q=Normal(0.5, 1),
        R_D=Normal(5, 1),
        L_a=Normal(2, 0.4),
        C_d=Normal(1, 0.3),
    )
    return ReferenceProblem(model, inputs)
