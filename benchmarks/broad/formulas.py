"""The models whose inputs are independent, each with its inputs and its count of samples."""

import functools
from typing import NamedTuple

import numpy as np

from .laws import gumbel, law, lognormal, normal, triangular, uniform


class Formula(NamedTuple):
    function: object
    laws: dict
    count: int


FORMULAS = {}


def formula(log2_count, /, **laws):
    def register(function):
        FORMULAS[function.__name__] = Formula(function, laws, 2**log2_count)
        return function

    return register


def _steps(xp, step, state, count, keeps_path=False):
    """The state after `count` steps; or its first part after each, along a last axis."""
    if xp is np:
        path = []
        for k in range(count):
            state = step(state, k)
            path += [state[0]] if keeps_path else []
        return np.stack(path, -1) if keeps_path else state
    from jax import lax

    def body(state, k):
        state = step(state, k)
        return state, state[0] if keeps_path else None

    state, path = lax.scan(body, state, xp.arange(count))
    return path if keeps_path else state


def _erf(xp, x):
    if xp is np:
        from scipy.special import erf
    else:
        from jax.scipy.special import erf
    return erf(x)


# Powers, trigonometry and special functions.


@formula(
    22,
    area=uniform(150, 200),
    fuel=uniform(220, 300),
    aspect=uniform(6, 10),
    sweep=uniform(-10, 10),
    pressure=uniform(16, 45),
    taper=uniform(0.5, 1),
    thickness=uniform(0.08, 0.18),
    load=uniform(2.5, 6),
    gross=uniform(1700, 2500),
    paint=uniform(0.025, 0.08),
)
def wing_weight(xp, area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
    """Forrester, Sobester and Keane (2008)."""
    cosine = xp.cos(sweep * (np.pi / 180))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loading = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loading + area * paint


@formula(22, **dict.fromkeys("abc", uniform(-np.pi, np.pi)))
def ishigami(xp, a, b, c):
    """Ishigami and Homma (1990)."""
    return xp.sin(a) * (1 + 0.1 * (c * c) ** 2) + 7 * xp.sin(b) ** 2


@formula(
    22,
    mass=uniform(30, 60),
    area=uniform(0.005, 0.02),
    volume=uniform(0.002, 0.01),
    spring=uniform(1000, 5000),
    pressure=uniform(9e4, 11e4),
    ambient=uniform(290, 296),
    gas=uniform(340, 360),
)
def piston(xp, mass, area, volume, spring, pressure, ambient, gas):
    """Kenett and Zacks (1998)."""
    force = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (xp.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * xp.sqrt(mass / (spring + area**2 * work / swept**2))


@formula(
    22,
    **{f"length{k}": uniform(0, 1) for k in range(4)},
    **{f"angle{k}": uniform(0, 2 * np.pi) for k in range(4)},
)
def robot_arm(xp, **joints):
    """An and Owen (2001)."""
    angle = u = v = 0
    for k in range(4):
        angle = angle + joints[f"angle{k}"]
        u, v = u + joints[f"length{k}"] * xp.cos(angle), v + joints[f"length{k}"] * xp.sin(angle)
    return xp.hypot(u, v)


@formula(
    22,
    crank=normal(30, 0.05),
    coupler=normal(80, 0.1),
    rocker=normal(60, 0.1),
    ground=normal(90, 0.15),
    angle=uniform(0.5, 2.5),
)
def four_bar(xp, crank, coupler, rocker, ground, angle):
    """The slope of the rocker of a linkage."""
    x, y = ground - crank * xp.cos(angle), crank * xp.sin(angle)
    diagonal = xp.hypot(x, y)
    inner = xp.arccos((diagonal**2 + rocker**2 - coupler**2) / (2 * diagonal * rocker))
    return xp.tan((np.pi - xp.arctan2(y, x) - inner) / 2)


@formula(
    22,
    cover=law("Beta", a=6, b=6, low=25, high=75),
    diffusion=lognormal(30, 0.3),
    surface=lognormal(0.5, 0.3),
    ageing=law("Beta", a=4, b=9),
)
def chloride_ingress(xp, cover, diffusion, surface, ageing):
    """Fick's law for the chloride at the rebar after 50 years."""
    depth = 2 * xp.sqrt(diffusion * (0.0767 / 50) ** ageing * 50)
    return surface * (1 - _erf(xp, cover / depth))


@formula(
    22,
    charge=law("LogUniform", low=10, high=500),
    distance=triangular(20, 30, 60),
    bias=law("Logistic", loc=0, scale=0.05),
    decay=law("HalfNormal", scale=0.5),
)
def blast(xp, charge, distance, bias, decay):
    """A level in decibels, from a distance under cube-root scaling."""
    scaled = distance / xp.cbrt(charge)
    pressure = ((1772 / scaled - 114) / scaled + 108) / scaled * (1 + xp.expm1(bias))
    return 20 * xp.log10(pressure / 2e-8) - xp.log1p(decay)


# Every family of input.


@formula(
    22,
    flow=law("Truncated", dist=law("Gumbel", loc=1013, scale=558), low=500, high=3000),
    friction=law("Truncated", dist=normal(30, 8), low=15),
    downstream=triangular(49, 50, 51),
    upstream=triangular(54, 55, 56),
    dyke=uniform(7, 9),
    bank=triangular(55, 55.5, 56),
    length=triangular(4990, 5000, 5010),
    width=triangular(295, 300, 305),
)
def flood(xp, flow, friction, downstream, upstream, dyke, bank, length, width):
    """Iooss and Lemaitre (2015)."""
    height = (flow / (width * friction * xp.sqrt((upstream - downstream) / length))) ** 0.6
    return downstream + height - dyke - bank


@formula(
    22,
    strength=lognormal(400, 0.0875),
    dead=normal(5e5, 5e4),
    live=gumbel(6e5, 9e4),
    snow=gumbel(6e5, 9e4),
    breadth=lognormal(300, 0.01),
    flange=lognormal(20, 0.1),
    height=lognormal(300, 0.017),
    bow=normal(30, 10),
    modulus=law("Weibull", shape=12, scale=2.19e5),
)
def steel_column(xp, strength, dead, live, snow, breadth, flange, height, bow, modulus):
    """After Kuschel and Rackwitz (1997)."""
    load, area = dead + live + snow, breadth * flange
    euler = np.pi**2 * modulus * area * height**2 / (2 * 7500**2)
    return strength - load * (1 / (2 * area) + bow / (area * height) * euler / (euler - load))


@formula(
    22,
    hours=law("Gamma", shape=2.5, scale=400),
    rate=law("Beta", a=2, b=4, low=80, high=160),
    steel=law("StudentT", df=6, loc=5e4, scale=4e3),
)
def project_cost(xp, hours, rate, steel):
    return hours * rate + steel


@formula(
    22,
    demand=law("Gamma", shape=uniform(2, 6), scale=10),
    share=law("Beta", a=uniform(2, 4), b=5),
    life=law("Weibull", shape=lognormal(2, 0.15), scale=normal(100, 5)),
    error=law("StudentT", df=uniform(5, 12), loc=0, scale=1),
)
def uncertain_shapes(xp, demand, share, life, error):
    return life - demand * share + error


@formula(
    22,
    wind=law("GEV", shape=-0.1, loc=25, scale=4),
    wave=law("Rayleigh", scale=2),
    surge=law("Exponential", mean=0.4),
    drag=law("JohnsonSB", gamma=0.3, delta=1.5, loc=0.6, scale=1),
    error=law("JohnsonSU", gamma=-0.5, delta=2, loc=0, scale=10),
    capacity=law("GumbelMin", loc=2500, scale=120),
)
def offshore_load(xp, wind, wave, surge, drag, error, capacity):
    return capacity - drag * (0.6 * wind**2 + 30 * (wave + surge) ** 2) - error


@formula(
    22,
    axles=law("Integer", low=2, high=6),
    is_wet=law("Bernoulli", p=0.3),
    lane=law("Categorical", probabilities=[0.6, 0.3, 0.1], values=[1.0, 0.8, 0.5]),
    impact=law("Empirical", values=1 + np.random.default_rng(0).gamma(2, 0.05, 200)),
    weight=law("Mixture", components=[normal(40, 8), lognormal(95, 0.12)], weights=[0.4, 0.6]),
)
def traffic_load(xp, axles, is_wet, lane, impact, weight):
    return axles * weight * lane * impact * (1 + 0.05 * is_wet)


# Tables, solves and steps.

_ANGLES = np.linspace(-10, 25, 71)
_LIFT = 1.4 * np.tanh(0.08 * (_ANGLES + 2)) - 0.003 * np.maximum(_ANGLES - 14, 0) ** 2
_ALTITUDES = np.array([0, 500, 1000, 2000, 3000, 5000, 8000, 11000.0])
_DENSITIES = 1.225 * (1 - 2.2558e-5 * _ALTITUDES) ** 4.256


@formula(22, angle=normal(8, 4), altitude=uniform(0, 9000), speed=lognormal(90, 0.1))
def polar_lookup(xp, angle, altitude, speed):
    density = xp.interp(altitude, _ALTITUDES, _DENSITIES)
    return 0.5 * density * speed**2 * xp.interp(angle, _ANGLES, _LIFT)


def _frame(size, xp, stiff, soft, load):
    """The sway of a dense elastic system, with two stiffnesses that vary."""
    shapes = np.random.default_rng(size).normal(size=(2, size, 2 * size))
    first, second = shapes @ shapes.transpose(0, 2, 1)
    matrix = stiff[..., None, None] * first + soft[..., None, None] * second
    forces = load[..., None] * np.linspace(0.5, 1, size)
    return xp.linalg.solve(matrix, forces[..., None])[..., -1, 0]


_MEMBERS = {"stiff": lognormal(2, 0.1), "soft": lognormal(0.5, 0.3), "load": gumbel(10, 2)}
FORMULAS["solve_4"] = Formula(functools.partial(_frame, 4), _MEMBERS, 2**20)
FORMULAS["solve_12"] = Formula(functools.partial(_frame, 12), _MEMBERS, 2**18)


@formula(20, first=lognormal(2, 0.1), second=lognormal(3, 0.1), coupling=uniform(0.1, 0.6))
def cholesky_6(xp, first, second, coupling):
    """The entropy of six sensors whose errors have uncertain variances."""
    lags = np.abs(np.arange(6)[:, None] - np.arange(6))
    covariance = first[..., None, None] * np.eye(6) + second[..., None, None] / (1 + lags)
    factor = xp.linalg.cholesky(covariance + coupling[..., None, None])
    return xp.log(xp.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)


@formula(20, reynolds=law("LogUniform", low=1e4, high=1e7), roughness=lognormal(1e-3, 0.5))
def colebrook(xp, reynolds, roughness):
    """The friction factor of a pipe, by a fixed point."""

    def step(state, _):
        return (-2 * xp.log10(roughness / 3.7 + 2.51 * state[0] / reynolds),)

    return 1 / _steps(xp, step, (7 + 0 * reynolds,), 10)[0] ** 2


@formula(18, damping=lognormal(0.05, 0.3), frequency=normal(3, 0.1), start=uniform(0.5, 2))
def pendulum(xp, damping, frequency, start):
    def step(state, _):
        angle, rate = state
        rate = rate - 0.01 * (2 * damping * frequency * rate + frequency**2 * xp.sin(angle))
        return angle + 0.01 * rate, rate

    return _steps(xp, step, (start, 0 * start), 200)[0]


@formula(18, damping=lognormal(0.1, 0.3), cubic=uniform(0.5, 1.5), force=normal(1, 0.1))
def duffing(xp, damping, cubic, force):
    def step(state, k):
        x, v = state
        v = v + 0.01 * (force * xp.cos(0.012 * k) - damping * v - x - cubic * x * x * x)
        return x + 0.01 * v, v

    return _steps(xp, step, (0 * force, 0 * force), 1000)[0]


# Arrays of outputs.


@formula(18, contact=lognormal(1.6, 0.15), recovery=law("Gamma", shape=40, scale=0.0125))
def epidemic(xp, contact, recovery):
    """The share that is infected, after each of 30 steps of the SIR model."""

    def step(state, _):
        infected, susceptible = state
        new = susceptible * -xp.expm1(-0.5 * contact * infected)
        return infected + new - 0.5 * recovery * infected, susceptible - new

    return _steps(xp, step, (0.001 + 0 * contact, 0.999 + 0 * contact), 30, keeps_path=True)


@formula(
    18,
    mass=uniform(7, 13),
    diffusion=uniform(0.02, 0.12),
    place=uniform(0.01, 3),
    delay=uniform(30.01, 30.295),
)
def spill(xp, mass, diffusion, place, delay):
    """Bliznyuk and others (2008), at four places and ten times."""
    s, t = np.repeat([0.5, 1, 1.5, 2.5], 10), np.tile(np.linspace(33, 60, 10), 4)
    mass, diffusion, place, delay = (x[..., None] for x in (mass, diffusion, place, delay))

    def plume(distance, age):
        return mass / xp.sqrt(diffusion * age) * xp.exp(-(distance**2) / (4 * diffusion * age))

    return plume(s, t) + plume(s - place, t - delay)
