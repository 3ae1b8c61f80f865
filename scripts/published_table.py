"""Rewrites the tables of docs/published.md with what jaxuq gives today.

Run it from the top of the checkout, as `python -m scripts.published_table`.
"""

import re
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

import jaxuq as uq
from tests.calibration.problems import FORCES, LOSSES, STIFFNESS, exponent, lap_joint
from tests.credibility.cases import exact_wire, wire
from tests.failure.cases import CANTILEVER, Cantilever
from tests.helpers import KEY, ROOT

PAGE = ROOT / "docs" / "published.md"
HEADER = "| Quantity | Printed | Recomputed | jaxuq | Why they differ |\n|---|---|---|---|---|\n"


class Row(NamedTuple):
    """`error` is jaxuq's standard error, and `slack` the relative accuracy of `recomputed`."""

    quantity: str
    printed: str
    recomputed: str
    value: Any
    why: str = ""
    error: Any = 0.0
    slack: Any = 0.0

    def line(self):
        decimals = [len(own.partition(".")[2]) for own in self.recomputed.split(", ")]
        found = ", ".join(f"{x:.{n}f}" for x, n in zip(np.ravel(self.value), decimals, strict=True))
        if np.max(self.error) >= 10.0 ** -max(decimals) / 2:
            found += " ± " + np.format_float_positional(np.max(self.error), 1, False, False, "-")
        cells = self.quantity, self.printed, self.recomputed, found, self.why
        return f"| {' | '.join(cells)} |\n"


def belief(mean, sd):
    return uq.epistemic(uq.Normal(mean, sd))


def from_data():
    unit, data = uq.Uniform(0, 1), uq.Data(intervals=[(0.5, 0.7), (0.3, 0.8), (0.1, 1.0)])
    priors = {"normal": {"mean": unit, "sd": unit}, "uniform": {"low": unit, "high": unit}}
    fit = uq.fit(list(priors), data, key=KEY, priors=priors)
    normal = fit.fits["normal"].posterior
    yield Row(
        "Sandia problem 2 (S 3.8.2): posterior mean of a's mean and sd, if it is normal",
        "0.57, 0.23",
        "0.576, 0.220",
        list(normal.mean.values()),
        error=list(normal.mean_error.values()),
    )
    yield Row(
        "The probability that it is normal, and not uniform",
        "0.32",
        "0.1970",
        fit.probabilities["normal"],
        "The print fits a prior on the uniform's ends that integrates to a half",
    )
    mixture = uq.fit_mixture(list(priors), data, key=KEY, priors=priors).posterior
    yield Row(
        "As a mixture of the two: posterior mean of the uniform's low end",
        "0.73",
        "0.392",
        mixture.mean["uniform.low"],
        "Probably a chain that had not converged",
        mixture.mean_error["uniform.low"],
    )


def boxes_and_shares():
    beam = uq.problems.beam()
    box = uq.pbox(beam.model, beam.inputs, key=KEY, num_outer=512, num_inner=2**18, thresholds=[10])
    yield Row(
        "Timber beam (I 4.3.1): 95% box of the probability of a safety factor under 10",
        "0, 0.002",
        "0.00018, 0.00089",
        box.probability(10, level=0.95),
        "The print has 500 inner samples, so 0.002 is one of them",
        box.probability_error(10, level=0.95),
    )
    each, groups = uq.Normal(belief(0.5, 0.05), belief(0.1, 0.01)), ["aleatory", "parameters"]
    options = {"key": KEY, "num_samples": 2**17, "by": {name: [name] for name in groups}}
    shares = uq.sobol(lambda a, b: (a + b) ** a, {"a": each, "b": each}, **options)
    yield Row(
        "(a + b)^a (S 3.5.6): first-order shares of variability and of the parameters",
        "0.776, 0.174",
        "0.7840, 0.1900",
        [shares.first[name] for name in groups],
        "Probably noise: 0.174 is less than the sum of its printed parts",
        [shares.first_error[name] for name in groups],
    )


def failures():
    model, method = Cantilever(jnp.asarray(0.0)), uq.MonteCarlo(2**20)
    system = uq.series("stress", "plain")
    found = uq.reliability(model, CANTILEVER, key=KEY, method=method, system=system, num_outer=0)
    yield Row(
        "Cantilever (N 3.3): probability of too great a stress",
        "0.0605",
        "0.05626",
        found["stress"].probability,
        "Unknown. No mix of the load's two families reaches the print",
        found["stress"].error,
    )
    yield Row(
        "That of too great a deflection",
        "0.0057",
        "0.00632",
        found["plain"].probability,
        "The print comes from a surrogate of 25 runs",
        found["plain"].error,
    )


def errors():
    mesh = uq.richardson([7.5, 3.75, 1.875], [-12.22, -12.17, -12.16])
    yield Row(
        "Bent cantilever (L 2.3): order of convergence, and deflection at mesh size zero",
        "2.32, -12.16",
        "2.3219, -12.1575",
        [mesh.order, mesh.value],
    )
    # These intervals depend on the sample only through its size, mean and variance.
    steps = np.arange(-10, 11) / np.arange(-10, 11).std(ddof=1)
    ends = uq.moment_intervals(5.14 + 10.75**0.5 * steps, key=KEY, level=0.9, method="normal")
    yield Row(
        "21 normal values (L 3.3): 90% interval of the variance",
        "6.84, 19.81",
        "6.845, 19.814",
        ends.variance_interval,
    )
    model = uq.with_error(lambda x: 1.5 * x**2 + 6, lambda x: 2 * jnp.sin(2 * jnp.pi * x), name="a")
    model = uq.with_error(model, uq.Normal(0, 1), name="b")
    model = uq.with_error(model, uq.Normal(0, 1), scale=lambda x: 3 - 0.4 * x, name="c")
    budget = uq.error_budget(model, {"x": uq.Normal(3, 1)}, key=KEY, num_samples=2**16)
    names = "a.correction", "b.model_form", "c.model_form"
    yield Row(
        "Three errors on a parabola (L 5.5.1): the variance that each adds",
        "1.98, 1.31, 3.40",
        "2.00, 1.00, 3.40",
        [budget.variance_change[name] for name in names],
        "Sampling noise",
        [budget.variance_change_error[name] for name in names],
    )
    yield Row(
        "Their total indices",
        "0.32, 0.16, 0.51",
        "0.0218, 0.0109, 0.0370",
        [budget.total[name] for name in names],
        "The print leaves the input's own variance out, as `among_errors` does",
        [budget.total_error[name] for name in names],
    )


def either_wire(is_exact, mean, sd, place, beta, T0, TL):
    """The conductivity is normal, and cut to the range from 0.5 to 12."""
    low, high = ndtr((0.5 - mean) / sd), ndtr((12 - mean) / sd)
    k = mean + sd * ndtri(low + place * (high - low))
    return jnp.where(is_exact, exact_wire(k, beta, T0, TL), wire(k, beta, T0, TL, 1.0))


def heated_wire(is_exact):
    """The Bayes factor, the reliability at three tolerances, and the prediction."""
    varying = {"mean": uq.Normal(5, 0.2), "sd": uq.Normal(1, 0.1), "place": uq.Uniform(0, 1)}
    varying |= {"T0": uq.Normal(0, 0.1), "TL": uq.Normal(0, 0.1)}
    beta = uq.per_test(uq.Data([0.58, 0.52], intervals=[(0.5, 0.6), (0.45, 0.48)]))
    inputs = {**varying, "beta": beta, "is_exact": is_exact}
    options = {"key": KEY, "per_test": list(varying), "num_samples": 32}
    y, noise = [15, 16, (16, 18), (15.5, 17)], 0.05 * np.array([15, 16, 17, 16.25])
    rival = {"alternative": uq.Uniform(12, 22), "num_nodes": 2048}
    found = uq.validate(either_wire, inputs, y=y, noise=noise, **rival, **options)
    y = uq.Data(y[:2], intervals=y[2:])
    each = [
        uq.validate(either_wire, inputs, y=y, noise=0, tolerance=t, num_nodes=512, **options)
        for t in (1, 2, 3)
    ]
    return (
        (found.bayes_factor, found.bayes_factor * found.log_bayes_factor_error),
        np.transpose([(own.mean_reliability, own.mean_reliability_error) for own in each]),
        (each[0].mean[0], each[0].sd[0]),
    )


def from_tests():
    start = {"k_n": 3e5, "k": uq.per_test(STIFFNESS), "m": uq.per_test(exponent(1.23, 0.06))}
    fit = uq.least_squares(lap_joint, start, x=FORCES, y=LOSSES, num_nodes=400, num_starts=2)
    yield Row(
        "Lap joint (S 4.3.10): stiffness by least squares and its 95% region, in 10⁵",
        "6.62, 6.59, 6.66",
        "4.047, 3.703, 4.380",
        np.array([fit.estimate["k_n"], *fit.region["k_n"]]) / 1e5,
        "Neither of the two stated exponents gives the print, whose region is far too narrow",
        slack=2e-3,
    )
    (factor, error), (shares, errors), moments = heated_wire(1)
    yield Row(
        "Heated wire (S 4.4.4), solved exactly: Bayes factor",
        "4",
        "0.001095",
        factor,
        "The print is close to the coarse mesh below, which suggests that it was not corrected",
        error,
    )
    yield Row(
        "Its reliability at tolerances of 1, 2 and 3",
        "0.30, 0.58, 0.71",
        "0.0412, 0.0963, 0.1726",
        shares,
        "Likewise",
        errors,
    )
    yield Row("Its mean and sd", "none", "22.89, 4.34", moments, slack=(6e-4, 3e-3))
    (factor, error), (shares, errors), _ = heated_wire(0)
    yield Row("On a mesh of four intervals: Bayes factor", "4", "3.70", factor, error=error)
    yield Row("Its reliability", "0.30, 0.58, 0.71", "0.283, 0.529, 0.711", shares, error=errors)


def networks():
    volume = 0.002048
    roots = {"shrinkage": uq.Uniform(0.018, 0.021), "C_p": uq.Uniform(2250, 2290)}
    roots |= {"T_pol": uq.Normal(50, 2), "T_inj": uq.Uniform(205, 220)}
    melting = uq.Network(
        roots,
        rho=uq.Uniform(960, 990),
        V_shot=lambda shrinkage: volume * (1.01 + shrinkage),
        E_melt=lambda rho, V_shot, C_p, T_inj, T_pol: (
            0.5 * rho * V_shot * (C_p * (T_inj - T_pol) + 240e3)
        ),
    )
    arcs = [(name, "E_melt") for name in melting.parents["E_melt"]]
    slopes = uq.learn_network(melting.sample(KEY, 5000), arcs=arcs, forms=["linear"])[
        "E_melt"
    ].slopes
    yield Row(
        "Injection molding (N 4.3): learned slopes of melting energy in temperature and density",
        "2332.3, 641.43",
        "2333.2, 641.9",
        [slopes["T_inj"], slopes["rho"]],
        slack=5e-3,
    )
    process = uq.Network(
        melting.replace(rho=uq.Uniform(970, 990)),
        T_ej=uq.Uniform(45, 60),
        p=uq.Uniform(88e6, 95e6),
        E_cool=lambda rho, C_p, T_inj, T_ej: rho * volume * C_p * (T_inj - T_ej) / 0.7,
        E=lambda E_melt, p, E_cool, shrinkage: (
            1.25 * (E_melt + p * volume + E_cool) * (1.01 + shrinkage) / 0.49
        ),
    )
    found = process.reduce("E", key=KEY)
    for quantity, printed, recomputed, names, why in (
        ("injection and ejection temperature", "0.61, 0.33", "0.598, 0.323", ("T_inj", "T_ej"), ""),
        (
            "melting and cooling energy",
            "0.06, 0.68",
            "0.613, 0.958",
            ("E_melt", "E_cool"),
            "The two are correlated. The print takes them as independent, but not in the variance",
        ),
    ):
        value, error = ([own[name] for name in names] for own in (found.first, found.first_error))
        title = f"First-order indices of the total energy in the {quantity}"
        yield Row(title, printed, recomputed, value, why, error)


def coupled():
    problem = uq.problems.two_disciplines()
    linear = uq.first_order(problem.model, problem.inputs)
    yield Row(
        "Two disciplines (S 7.5): the two couplings at the mean of the inputs",
        "8.9, 11.9",
        "8.89898, 11.89898",
        [linear.mean["u12"], linear.mean["u21"]],
    )
    yield Row(
        "The first-order sd of the first",
        "0.333",
        "0.46884",
        linear.sd["u12"],
        "The print leaves out the feedback factor, as `feedback=False` does",
    )
    solved = uq.propagate(problem.model, problem.inputs, key=KEY, num_samples=2**16)["u12"]
    yield Row("Its true sd", "about 0.333", "0.46907", solved.sd, "Likewise", solved.sd_error)


def planning():
    inputs = {"x1": uq.Normal(100, 5), "x2": belief(50, 10)}
    inputs |= {"x3": uq.Normal(10, 1), "x4": belief(15, 4)}
    offered = {
        "first": uq.PlannedTest(lambda x1, x2: x1 + x2, cost=10),
        "second": uq.PlannedTest(lambda x3, x4: x3 + x4, cost=5),
    }
    counts = [{"first": 1}, {"first": 4, "second": 2}]
    sizes = {"num_draws": 4096, "num_campaigns": 512, "counts": counts}
    plan = uq.plan_tests(
        lambda x1, x2, x3, x4: x1 + x2 - x3 - x4, inputs, offered, key=KEY, **sizes
    )
    variances, errors = np.transpose([plan.variance_of(own) for own in counts])
    yield Row(
        "Two kinds of test (S 8.2.4): expected variance after (1, 0) and (4, 2) of them",
        "62.0, 32.5",
        "62.00, 32.37",
        variances,
        error=errors,
    )


TOPICS = {
    "Inputs from data": from_data,
    "P-boxes and sensitivity": boxes_and_shares,
    "Reliability": failures,
    "Verification and the error budget": errors,
    "Calibration and validation": from_tests,
    "Networks": networks,
    "Coupled systems": coupled,
    "Test planning": planning,
}


def rows_of(topic):
    with warnings.catch_warnings():
        # The three intervals of the Sandia problem overlap, which its fits warn of.
        warnings.filterwarnings("ignore", ".*cannot identify the parameters", uq.UQWarning)
        return list(TOPICS[topic]())


def table_in(page, topic):
    """The match whose one group is the table under this heading."""
    return re.search(rf"^## {topic}\n\n((?:\|.*\n)+)", page, re.MULTILINE)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    page = PAGE.read_text("utf-8")
    for topic in TOPICS:
        start, stop = table_in(page, topic).span(1)
        page = page[:start] + HEADER + "".join(row.line() for row in rows_of(topic)) + page[stop:]
    PAGE.write_text(page, "utf-8")
