"""The energy to mold one part: a network learned, nested, reduced and calibrated in segments.

The process is that of Nannapaneni (2017), section 4.3. The table and the readings are synthetic.
Run it as `python examples/injection_molding.py [folder]`. It writes injection_molding.png there.
"""

import sys
from pathlib import Path

import jax
from matplotlib import pyplot

import jaxuq as uq

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
VOLUME, BUFFER, FUSION = 0.002048, 0.01, 240e3

melting = uq.Network(
    shrinkage=uq.Uniform(0.018, 0.021),
    rho=uq.Uniform(960, 990),
    C_p=uq.Uniform(2250, 2290),
    T_pol=uq.Normal(50, 2),
    T_inj=uq.Uniform(205, 220),
    V_shot=lambda shrinkage: VOLUME * (1 + shrinkage + BUFFER),
    E_melt=lambda rho, V_shot, C_p, T_inj, T_pol: (
        0.5 * rho * V_shot * (C_p * (T_inj - T_pol) + FUSION)
    ),
)
melt_shares = uq.sobol(lambda E_melt: E_melt, melting, key=key, num_samples=2**13)

# Learn the subsystem back from a table of shots, whose volume scatters. In about one table of
# ten, chance adds a weak arc to the true ones.
shots = melting.replace(V_shot=lambda shrinkage: uq.Normal(VOLUME * (1 + shrinkage + BUFFER), 2e-5))
table = shots.sample(key, 5000)
learned = uq.learn_network(table, order=["shrinkage", "V_shot"], forms=["linear"])
print(learned, "\nSlopes of E_melt:", {n: f"{x:.5g}" for n, x in learned["E_melt"].slopes.items()})

# The subsystem is one node of the whole, and shares the roots that the whole names.
process = uq.Network(
    {name: melting[name] for name in ("shrinkage", "C_p", "T_pol", "T_inj")},
    rho=uq.Uniform(970, 990),
    T_ej=uq.Uniform(45, 60),
    p=uq.Uniform(88e6, 95e6),
    E_melt=melting,
    E_inj=lambda p: p * VOLUME,
    E_cool=lambda rho, C_p, T_inj, T_ej: rho * VOLUME * C_p * (T_inj - T_ej) / 0.7,
    E=lambda E_melt, E_inj, E_cool, shrinkage: (
        1.25 * (E_melt + E_inj + E_cool) * (1 + shrinkage + BUFFER) / 0.49
    ),
)
reduction = process.reduce("E", key=key)
print("\nWhat matters to E", reduction, sep="\n")

# Ten readings of each temperature, and then ten of the energy.
machine = process.replace(C_p=2270, shrinkage=0.0195)
temperatures = {"T_inj": [215] * 10, "T_ej": [55] * 10, "T_pol": [49] * 10}
first = machine.infer(temperatures, noise=dict.fromkeys(temperatures, 2), key=key)
second = machine.infer({"E": [4_931_218] * 10}, noise={"E": 1e5}, after=first, key=key)
print("\nAfter all readings", second.select("T_inj", "T_ej", "T_pol", "rho", "p"), sep="\n")

figure, axes = pyplot.subplots(1, 3, figsize=(15, 4.5), layout="constrained")
drawn = {"Learned": learned, "The whole process": process, "Reduced": reduction.network}
for ax, (title, network) in zip(axes, drawn.items(), strict=True):
    uq.plot.network(network, ax=ax).set_title(title)
figure.savefig(Path(sys.argv[1] if sys.argv[1:] else ".") / "injection_molding.png", dpi=100)
