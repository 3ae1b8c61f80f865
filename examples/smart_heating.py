"""Four rooms heated by a controller on a lossy network: better sensors, or a better network?

The system is that of Nannapaneni (2017), section 5.5. The thermal model and the weather are
synthetic. Run it as `python examples/smart_heating.py [folder]`. It writes smart_heating.png there.
"""

import itertools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from matplotlib import pyplot

import jaxuq as uq

LOW, MODE, HIGH = np.array([[67.0, 65, 68, 69], [70, 68, 72, 73], [73, 70, 74, 75]])
NEIGHBOURS = np.array([[1, 0, 0, 1], [2, 3, 3, 2]])
SETTINGS = np.array(list(itertools.product((0.0, 1.0), repeat=4)))
OUTSIDE = 55 - 8 * np.cos(2 * np.pi * (np.arange(96) / 4 - 3) / 24)


def warmed(previous_T, heaters, outside):
    """The rooms' temperatures in degrees Fahrenheit, a quarter of an hour later."""
    T = previous_T
    across = 2 * T - T[NEIGHBOURS[0]] - T[NEIGHBOURS[1]]
    flow = 16.4462 * heaters * (110 - T) - 18.625 * (T - outside) - 5.625 * across
    return T + 900 / 277110.6 * flow


def choose(T, log_chance):
    """The best credit among the settings that are comfortable with a probability above 0.95."""
    comfort = jnp.minimum((T - LOW) / (MODE - LOW), (HIGH - T) / (HIGH - MODE)).clip(0)
    credit = (100 * comfort * 2 / (HIGH - LOW) + 50 * (70 - T)).sum(1)
    is_safe = log_chance > np.log(0.95)
    merit = jnp.where(is_safe.any(), jnp.where(is_safe, credit, -jnp.inf), log_chance)
    return {"heaters": jnp.asarray(SETTINGS)[merit.argmax()]}


def controller(sensor_sd, reading, outside):
    T = jax.vmap(lambda heaters: warmed(reading, heaters, outside))(SETTINGS)
    # A difference of CDFs would round to 0 for every setting once a room is cold. The controller
    # would then take the first one, all off, and never recover.
    margins = jnp.stack([T - LOW, HIGH - T]) / sensor_sd
    near, far = norm.logcdf(margins.min(0)), norm.logcdf(-margins.max(0))
    return choose(T, (near + jnp.log1p(-jnp.exp(far - near))).sum(1))


def comfortable(T):
    return jnp.minimum(T - LOW, HIGH - T)


house = uq.DynamicNetwork(
    {"T": MODE},
    {"T": warmed, "reading": lambda T, sensor_sd: uq.Normal(T, sensor_sd)},
    controls={"heaters": np.zeros(4), "outside": 55, "sensor_sd": 0.1},
)


def day(sensor_sd, sensing, actuation, controller=controller, num_histories=500):
    links = {"sensing": sensing, "actuation": actuation}
    loop = uq.ClosedLoop(
        house, controller, start={"heaters": np.zeros(4)}, readings=["reading"], **links
    )
    controls = {"outside": OUTSIDE, "sensor_sd": sensor_sd}
    options = {"num_steps": 96, "num_histories": num_histories, "limit": comfortable}
    return loop.simulate(key=jax.random.key(0), controls=controls, **options)


days, cycles = {}, {}
for name, sensor_sd, x in ("design 1", 0.1, 0.95), ("design 2", 0.15, 0.97):
    one_way = uq.Link(x, num_packets=2, after_failure=0.9)
    both_ways = uq.Link(x, num_packets=2, after_failure=0.9, reply=x)
    # Each of the two computers has its resources with a probability of 0.9.
    days[name] = day(sensor_sd, [one_way, 0.9], [both_ways, 0.9, one_way])
    cycles[name] = one_way.probability**2 * both_ways.probability * 0.9**2
days["design 1, no losses"] = day(0.1, [], [])
for name, own in days.items():
    print(
        f"{name}: {cycles.get(name, 1):.1%} of the cycles work, and all rooms are comfortable at "
        f"{own.availability:.3f} ± {own.availability_error:.3f} of the steps"
    )

figure, axes = pyplot.subplots(1, 3, figsize=(14, 4), layout="constrained", sharey=True)
for ax, (name, own) in zip(axes, days.items(), strict=True):
    uq.plot.track(own, "T", index=0, ax=ax).set_title(f"Room A, {name}")
    ax.axhline(LOW[0], color="black", linestyle=":")
figure.savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / "smart_heating.png", dpi=100)
