"""From three experts and four inspections to the wall loss of a pipe.

Judgements and data are synthetic. Run it with a folder as its argument to save the figure there.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import jaxuq as uq

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)

# Each expert's 5%, 50% and 95% quantiles for ten corrosion rates that were then measured, in µm
# per year.
measured = [42, 120, 75, 18, 210, 55, 95, 30, 160, 66]
# fmt: off
answers = {
    "A": [(25, 48, 90), (60, 105, 200), (40, 80, 150), (8, 15, 35), (90, 170, 330),
          (30, 62, 120), (45, 85, 170), (15, 34, 70), (70, 140, 260), (35, 72, 140)],
    "B": [(30, 40, 55), (95, 130, 180), (50, 68, 95), (14, 21, 30), (110, 150, 205),
          (42, 58, 80), (65, 90, 125), (24, 33, 46), (120, 170, 240), (44, 60, 85)],
    "C": [(50, 55, 60), (80, 90, 100), (70, 78, 85), (22, 25, 28), (140, 150, 165),
          (60, 66, 72), (88, 93, 99), (35, 39, 43), (110, 120, 135), (72, 80, 88)],
}
# fmt: on
scores = uq.cooke_weights(answers, measured, log=True)
print(scores, end="\n\n")

# The question that matters: the median rate in this pipe, whose logarithm is log_mean.
stated = {"A": (35, 70, 140), "B": (65, 90, 125), "C": (45, 50, 56)}
experts = {
    name: uq.fit_quantiles(uq.Normal, dict(zip((0.05, 0.5, 0.95), np.log(values), strict=True)))
    for name, values in stated.items()
}
prior = uq.linear_pool(experts, scores)
print(prior, end="\n\n")

inspections = uq.Data([88, 131, 74], intervals=[(90, 120)])
priors = {"log_mean": prior, "log_sd": uq.LogNormal(mean=0.3, sd=0.1)}
rate = uq.fit(uq.LogNormal, inspections, key=key, priors=priors)
print(rate, end="\n\n")


def wall_loss(rate, years):
    return rate * years / 1000


box = uq.pbox(wall_loss, uq.Inputs(rate=rate, years=20), key=key, thresholds=[2.5])
print(box)

if len(sys.argv) > 1:
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
    uq.plot.distribution(prior, kind="cdf", ax=left, label="log of the median rate")
    uq.plot.pbox(box, ax=right, label="wall loss after 20 years, mm")
    figure.savefig(Path(sys.argv[1]) / "experts.png", dpi=120)
