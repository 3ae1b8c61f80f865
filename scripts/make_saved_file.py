"""Writes tests/io/saved/v<N>.uq for a new format version. Never rewrite that of a released one."""

import sys

import jax

import jaxuq as uq


def margin(strength, load):
    return strength - load


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    key = jax.random.key(0)
    data = uq.Data([9.1, 10.4, 9.8, 11.2, 10.1, 9.5, 10.8], intervals=[(10, 11)])  # synthetic
    inputs = uq.Inputs(strength=uq.epistemic(uq.Normal(10, 0.5)), load=uq.Gumbel(mean=5, sd=1))
    x = uq.space_filling(inputs, key=key, num_samples=16)
    y = x["strength"] ** 2 / x["load"]
    objects = {
        "data": data,
        "inputs": uq.Inputs(
            a=uq.Normal(1, uq.Interval(1, 2)),
            b=uq.Truncated(uq.Weibull(shape=2, scale=3), 1, 5),
            c=uq.LogNormal(mean=2, cov=0.1),
            d=[1.0, 2.0],
        ).correlate({("b", "c"): 0.4}),
        "fit": uq.fit(uq.Exponential, data, key=key),
        "density": uq.fit_density(data, num_knots=3),
        "gp": uq.fit_gp(x, y, key=key),
        "pce": uq.fit_pce(x, y, inputs, degree=2),
        "propagate": uq.propagate(margin, inputs, key=key, num_samples=256),
        "pbox": uq.pbox(margin, inputs, key=key, num_outer=16, num_inner=64),
        "sobol": uq.sobol(margin, inputs, key=key, num_samples=256),
        "reliability": uq.reliability(margin, inputs, method=uq.FORM(), num_outer=8),
    }
    printed = {name: repr(value) for name, value in objects.items()}
    uq.save({"objects": objects, "printed": printed}, sys.argv[1])
