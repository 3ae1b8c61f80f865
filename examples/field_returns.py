"""The life of a bearing, from the records of a fleet. The data are synthetic.

The records began when the units were already in service, so those that had failed by then are
missing, and most of the rest still run. Run it with a folder as its argument to save the figure.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxuq as uq

SHAPE, SCALE = 1.5, 30.0  # years
YEARS_OF_RECORDS = 3

rng = np.random.default_rng(0)
life, age = SCALE * rng.weibull(SHAPE, 1500), rng.uniform(1, 20, 1500)
life, age = life[life > age], age[life > age]
has_failed = life < age + YEARS_OF_RECORDS
survivors = [(start + YEARS_OF_RECORDS, np.inf) for start in age[~has_failed]]

key = jax.random.key(0)
records = uq.Data(
    life[has_failed], entry=age[has_failed], intervals=survivors, interval_entry=age[~has_failed]
)
fitted = uq.fit(uq.Weibull, records, key=key)
without_entry = uq.fit(uq.Weibull, uq.Data(life[has_failed], intervals=survivors), key=key)
print(fitted)
print(f"Share that fails within 5 years: {1 - np.exp(-((5 / SCALE) ** SHAPE)):.3f} in truth,")
print(f"{fitted.predictive.cdf(5):.3f} by the fit, and {without_entry.predictive.cdf(5):.3f} if")
print("the ages at entry are left out.")

if len(sys.argv) > 1:
    axes = uq.plot.fit(fitted, label="life, years")
    axes.figure.savefig(Path(sys.argv[1]) / "field_returns.png", dpi=150)
