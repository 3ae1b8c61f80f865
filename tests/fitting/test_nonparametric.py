"""Densities of no family, kernel densities and empirical boxes. All data are synthetic."""

import json
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxuq as uq
from jaxuq.fitting.nonparametric import (
    _knot_heights,
    empirical_box,
    fit_density,
    fit_kernel_density,
)
from tests.helpers import KEY, assert_within, identity

SPARSE = uq.Data([4.1, 5.6, 3.8], intervals=[(3.5, 4), (3.9, 4.1), (5, 6)])
NESTED = {
    "a": uq.Data(intervals=[(0.5, 0.7), (0.3, 0.8), (0.1, 1.0)]),
    "log_mean": uq.Data(intervals=[(0.6, 0.8), (0.2, 0.9), (0, 1)]),
    "log_sd": uq.Data(intervals=[(0.3, 0.4), (0.2, 0.45), (0.1, 0.5)]),
}
LEVELS = np.array([1e-12, 1e-6, 0.01, 0.2, 0.43, 0.5])


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uq.UQWarning)
        return function(*arguments, **options)


def even_sample(distribution, count):
    return distribution.ppf((np.arange(count) + 0.5) / count)


@pytest.mark.parametrize(
    ("basis", "num_knots", "expected", "tolerance"),
    [
        ("linear", 6, -4.411555, 1e-5),
        ("linear", 11, -3.182227, 1e-5),
        ("linear", 26, -0.316654, 1e-5),
        ("linear", 101, 3.996420, 1e-5),
        ("spline", 6, -4.88638, 1e-3),
        ("spline", 11, -3.36772, 1e-3),
        ("gp", 6, -5.15364, 1e-3),
        ("gp", 11, -3.27860, 1e-3),
    ],
)
def test_the_greatest_likelihood(basis, num_knots, expected, tolerance):
    density = quietly(fit_density, SPARSE, basis=basis, num_knots=num_knots)
    assert density.max_log_likelihood == pytest.approx(expected, abs=tolerance)
    assert any("spikes" in text for text in density.warnings) == (num_knots > 9)


@pytest.mark.parametrize("basis", ["linear", "spline", "gp"])
def test_the_distribution_has_the_likelihood_that_was_maximized(basis):
    density = fit_density(SPARSE, basis=basis, num_knots=6)
    total = (
        density.logpdf(SPARSE.points).sum() + np.log(np.diff(density.cdf(SPARSE.intervals))).sum()
    )
    assert total == pytest.approx(density.max_log_likelihood, abs=1e-9)
    assert json.loads(json.dumps(density.to_dict()))["num_knots"] == 6
    assert f"{basis} basis, 6 knots" in str(density)


def test_two_triangles_with_a_gap_between():
    density = fit_density(SPARSE, num_knots=6)
    np.testing.assert_allclose(density.heights, [0, 4 / 3, 0, 0, 2 / 3, 0], atol=1e-7)
    first, second = stats.triang(0.5, 3.5, 1), stats.triang(0.5, 5, 1)
    np.testing.assert_allclose(density.ppf(LEVELS), first.ppf(1.5 * LEVELS), rtol=1e-7)
    np.testing.assert_allclose(density.isf(LEVELS[:4]), second.isf(3 * LEVELS[:4]), rtol=1e-7)
    np.testing.assert_allclose(density.sf(6 - 1e-6), 2e-12 / 3, rtol=1e-6)
    assert density.mean == pytest.approx(4.5)
    assert density.sd == pytest.approx(np.sqrt(0.5 + 1 / 24))
    assert uq.Truncated(density, 4.0, 5.2).mean == pytest.approx(
        (25 / 6 / 3 + (5 + 0.4 / 3) * 0.08 / 3) / (1 / 3 + 0.08 / 3)
    )


@pytest.mark.parametrize(
    ("points", "intervals", "heights", "expected"),
    [
        (
            [24.7, 24.95, 25.1, 25.3],
            [(24.6, 24.62), (24.8, 24.84), (25.1, 25.15)],
            [2.8148, 0.7425, 1.2404, 1.4741, 1.6999],
            -7.28549,
        ),
        (
            [21.8, 21.92, 22.08, 22.15],
            [(21.85, 21.88), (22.06, 22.08), (22.13, 22.16)],
            [4.4552, 2.5343, 0, 2.9146, 6.8692],
            -1.80875,
        ),
    ],
)
def test_the_strengths_of_two_bars(points, intervals, heights, expected):
    density = fit_density(uq.Data(points, intervals=intervals), num_knots=5)
    np.testing.assert_allclose(density.heights, heights, atol=0.01)
    assert density.max_log_likelihood == pytest.approx(expected, abs=1e-4)


@given(st.integers(0, 2**32), st.integers(-12, 12), st.sampled_from(["linear", "spline", "gp"]))
def test_units_and_counts_change_nothing(seed, power, basis):
    random = np.random.default_rng(seed)
    points, lows, counts = random.normal(size=6), random.normal(size=4), random.integers(1, 4, 6)
    intervals, unit = np.c_[lows, lows + random.uniform(size=4)], 10.0**power
    counted = uq.Data(points, counts=counts, intervals=intervals)
    repeated = uq.Data(unit * np.repeat(points, counts), intervals=unit * intervals)
    one, other = (quietly(fit_density, data, basis=basis) for data in (counted, repeated))
    np.testing.assert_allclose(other.heights * unit, one.heights, atol=1e-4)
    assert not any("converge" in text for text in one.warnings)


@pytest.mark.parametrize("basis", ["linear", "spline", "gp"])
def test_the_chosen_smoothing_finds_two_modes_and_no_more(basis):
    values = np.r_[even_sample(stats.norm(0, 1), 600), even_sample(stats.norm(6, 1), 400)]
    density = fit_density(
        uq.Data(intervals=np.floor(2 * values[:, None]) / 2 + [0, 0.5]), basis=basis
    )
    x = np.linspace(-4, 10, 141)
    truth = 0.6 * stats.norm.cdf(x) + 0.4 * stats.norm.cdf(x, 6)
    # Smoothing costs less than the typical error of the empirical CDF of so many values.
    assert abs(density.cdf(x) - truth).max() < stats.kstwo(1000).median()
    high = np.asarray(density.pdf(x)) > 0.08
    assert np.sum(high[1:] & ~high[:-1]) == 2


def test_rounded_points_do_not_become_spikes():
    data = uq.Data([1, 2, 3, 4, 5], counts=[100, 400, 600, 400, 100])
    for density in (fit_density(data), fit_kernel_density(data, low=0)):
        assert density.pdf(2.5) > 0.7 * density.pdf(3.0)


@pytest.mark.slow
def test_a_large_sample_costs_one_pass_per_step(monkeypatch):
    random, count, rows = np.random.default_rng(0), 100_000, []
    values, widths = random.gamma(5, size=count), random.uniform(size=count // 2)
    lows = values[::2] - random.uniform(size=count // 2) * widths
    maximize = _knot_heights._interior_point
    monkeypatch.setattr(
        _knot_heights, "_interior_point", lambda a, *b: rows.append(len(a)) or maximize(a, *b)
    )
    density = fit_density(uq.Data(values[1::2], intervals=np.c_[lows, lows + widths]))
    assert rows[-1] == count
    assert max(rows[:-1]) < 4096
    x = np.linspace(0, 20, 141)
    assert abs(density.cdf(x) - stats.gamma(5).cdf(x)).max() < stats.kstwo(count).isf(1e-3)


@pytest.mark.parametrize(
    ("function", "data", "options", "message"),
    [
        (fit_density, uq.Data(intervals=[(1, 2)] * 3), {}, "cannot identify.*one interval"),
        (fit_density, [3, 3, 3], {"low": 0}, "cannot identify.*every observation is 3"),
        (fit_density, uq.Data([1, 2], intervals=[(3, np.inf)]), {}, "cannot identify.*high="),
        (fit_density, uq.Data([1, 2], intervals=[(-np.inf, 1)]), {}, "cannot identify.*low="),
        (fit_density, [1, 2, 3], {"high": 2.5}, "observation 3 lies outside"),
        (fit_density, [1, 2, 3], {"num_knots": 1}, "at least 2"),
        (fit_density, [1, 2, 3], {"basis": "splin"}, "Did you mean 'spline'"),
        (fit_kernel_density, [3, 3], {}, "cannot identify"),
        (fit_kernel_density, SPARSE, {}, "Use fit_density"),
        (fit_kernel_density, [0, 1], {"log": True}, "positive data"),
        (fit_kernel_density, [0, 1], {"bandwidth": 0}, "must be positive"),
        (fit_kernel_density, [-2, -1, 0, 1, 2, 1e18], {"bandwidth": 1}, "too narrow"),
        (empirical_box, uq.Data([1], intervals=[(3, np.inf)]), {}, "cannot identify.*high="),
    ],
)
def test_refusals(function, data, options, message):
    with pytest.raises(uq.UQError, match=message):
        function(data, **options)


@pytest.mark.parametrize(
    ("function", "data", "options", "message"),
    [
        (fit_density, NESTED["a"], {}, "cannot identify.*overlap, from 0.5 to 0.7"),
        (fit_density, uq.Data([1, 4], intervals=[(3, np.inf)]), {}, "ends at the last value"),
        (fit_density, uq.Data([1, 2], intervals=[(3, np.inf)]), {"high": 9}, "last censoring"),
        (fit_density, [*range(50), 1e6], {}, "fraction of one knot spacing"),
        (fit_kernel_density, [0.1, 0.2, 0.5, 2], {}, "below zero"),
        (empirical_box, uq.Data(intervals=[(1, 2)]), {}, "cannot identify"),
    ],
)
def test_doubts(function, data, options, message):
    with pytest.warns(uq.UQWarning, match=message) as caught:
        result = function(data, **options)
    assert result.warnings == [str(warning.message) for warning in caught]


def test_a_tie_is_broken_evenly():
    density = quietly(fit_density, NESTED["a"])
    np.testing.assert_allclose(density.pdf([0.53, 0.6, 0.67]), 5, rtol=0.06)
    assert density.max_log_likelihood == pytest.approx(0, abs=1e-7)


def test_a_kernel_density_is_the_sum_of_its_kernels():
    values = np.array([-3.0, -1, -0.5, 0.2, 2, 40])
    density, kernels = fit_kernel_density(values, bandwidth=0.7), stats.norm(values, 0.7)
    low, high = (np.asarray(f(LEVELS))[:, None] for f in (density.ppf, density.isf))
    np.testing.assert_allclose(kernels.cdf(low).mean(1), LEVELS, rtol=2e-5)
    np.testing.assert_allclose(kernels.sf(high).mean(1), LEVELS, rtol=2e-5)
    np.testing.assert_allclose(density.cdf(low[:, 0]), LEVELS, rtol=1e-9)
    np.testing.assert_allclose(density.pdf(values), kernels.pdf(values[:, None]).mean(1), rtol=1e-4)
    assert density.sd == pytest.approx(np.sqrt(values.var() + 0.49), rel=1e-9)
    assert json.loads(json.dumps(density.to_dict()))["bandwidth"] == 0.7


def test_the_bandwidth_rules_on_a_large_normal_sample():
    values = even_sample(stats.norm(0, 3), 100_000)
    density = fit_kernel_density(values)
    assert density.bandwidth == pytest.approx(3 * (4 / 3 / 1e5) ** 0.2, rel=0.03)
    smoothed = stats.norm(0, np.hypot(3, density.bandwidth))
    np.testing.assert_allclose(density.ppf(LEVELS)[2:], smoothed.ppf(LEVELS[2:]), atol=1e-4)
    rule = fit_kernel_density(values, bandwidth="silverman")
    assert rule.bandwidth == pytest.approx(0.9 * 3 * 1e5**-0.2, rel=1e-3)


def test_kernels_keep_within_limits():
    flat = fit_kernel_density(even_sample(stats.uniform(2, 3), 200), low=2, high=5, bandwidth=2)
    np.testing.assert_allclose(flat.pdf([1.9, 2.001, 3, 4, 4.999, 5.1]), [0, *[1 / 3] * 4, 0], 1e-4)
    values = np.exp([-2.0, 0, 0.5, 1, 3, 4])
    skewed, kernels = fit_kernel_density(values, log=True, bandwidth=1), stats.lognorm(1, 0, values)
    np.testing.assert_allclose(skewed.cdf(values), kernels.cdf(values[:, None]).mean(1), rtol=1e-6)
    assert skewed.mean == pytest.approx(values.mean() * np.exp(0.5), rel=1e-6)
    assert skewed.support[0] == 0
    assert fit_kernel_density([3, 3], low=3, bandwidth=1).mean == pytest.approx(
        3 + (2 / np.pi) ** 0.5
    )


def test_the_bounds_of_an_empirical_box():
    box = empirical_box(uq.Data([1], counts=[2], intervals=[(0, 3), (2, np.inf)]), high=5)
    np.testing.assert_array_equal(
        box.probability([0, 1, 2.5, 5]), [[0, 0.5, 0.5, 1], [0.25, 0.75, 1, 1]]
    )
    np.testing.assert_array_equal(box.quantile([0, 0.5, 0.75, 1]), [[0, 1, 1, 2], [1, 1, 3, 5]])
    assert box.mean == (1, 2.5)
    assert box.probability(1, level=0.95) == (0, 1)
    assert box.probability(2.5, level=0.5)[1] == 1
    assert box.quantile(0.5, level=0.95) == (-np.inf, 5)
    many = empirical_box(np.arange(1.0, 101))
    np.testing.assert_allclose(
        many.probability(50, level=0.95), [0.5 - 0.13403, 0.63403], atol=1e-5
    )
    assert json.loads(json.dumps(box.to_dict()))["mean"] == [1, 2.5]


def difference(a, b):
    return a - b


def test_the_box_of_a_monotone_model_is_exact():
    first, second = np.array([(0, 3), (1, 2), (4, 4.0), (2, 6)]), np.array([(0, 1), (0.5, 3.0)])
    inputs = {n: empirical_box(uq.Data(intervals=x)) for n, x in (("a", first), ("b", second))}
    limits = np.arange(-0.25, 6.5)
    box = uq.pbox(difference, inputs, key=KEY, num_outer=16, thresholds=limits)
    exact = [
        (first[:, [k]] - second[:, 1 - k] <= limits[:, None, None]).mean((1, 2)) for k in (1, 0)
    ]
    # Sobol points fill the 4 by 2 cells evenly.
    np.testing.assert_allclose(box.probability(limits), exact, atol=1e-9)
    with pytest.raises(uq.UQError, match="only bounds are known for a, b"):
        uq.propagate(difference, inputs, key=KEY)


@pytest.mark.slow
def test_each_observation_goes_its_own_way():
    data = uq.Data(intervals=[(-3, -1), (1, 3)])
    for separate in (False, True):
        inputs = {"x": empirical_box(data, separate=separate)}
        options = {"num_outer": 16, "thresholds": [2.5], "search": not separate}
        assert uq.pbox(lambda x: abs(x), inputs, key=KEY, **options).probability(2.5) == (0, 1)


@pytest.mark.slow
def test_each_can_be_a_belief_about_a_parameter():
    sd = empirical_box(uq.Data(intervals=[(1, 2), (1.5, 3)]))
    mean = fit_kernel_density([9, 10, 11], bandwidth=0.5)
    inputs = {"x": uq.Normal(uq.epistemic(mean), uq.epistemic(sd))}
    assert {block.label for block in uq.Inputs(inputs).blocks} == {
        "x.variability",
        "x.parameters",
        "x.imprecision",
    }
    result = uq.propagate(identity, inputs, key=KEY, intervals="uniform")
    assert_within(result.sd, np.sqrt(2 / 3 + 0.25 + (7 / 3 + 21 / 4) / 2), result.sd_error)
    with pytest.raises(uq.UQError, match="sd must be positive"):
        uq.Inputs(x=uq.Normal(0, empirical_box(uq.Data(intervals=[(-1, 2), (1, 3)]))))


@pytest.mark.usefixtures("float32")
def test_new_data_compile_nothing_and_gradients_pass(compilations):
    def run(values):
        inputs = {"a": fit_density(values), "b": fit_kernel_density(values)}
        result = uq.propagate(difference, inputs, key=KEY)
        assert_within(
            result.mean,
            np.trapezoid(*_first_moment(inputs["a"])) - values.mean(),
            result.mean_error + 1e-5,
            scale=values.std() / 100,
        )
        return inputs

    def _first_moment(density):
        x = np.linspace(*density.knots[[0, -1]], 10_001)
        return x * np.interp(x, density.knots, density.heights), x

    run(even_sample(stats.norm(), 12))
    compilations.clear()
    inputs = run(even_sample(stats.gumbel_r(), 500))
    assert compilations == []
    for density in inputs.values():
        slopes = jax.vmap(jax.grad(density.ppf))(LEVELS[2:])
        np.testing.assert_allclose(slopes * density.pdf(density.ppf(LEVELS[2:])), 1, rtol=1e-3)


def challenge(a, b):
    return (a + b) ** a


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stand_in", "moments", "shares"),
    [
        ("A", (1.81897, 0.10180), [(1.19, 1.64), (88.97, 90.42), (90.60, 91.62), (8.38, 9.40)]),
        ("B", (1.71985, 0.24426), [(10.93, 16.43), (26.65, 35.55), (40.26, 48.55), (51.45, 59.74)]),
    ],
)
def test_the_first_challenge_problem(stand_in, moments, shares):
    if stand_in == "A":
        fits = [
            quietly(fit_density, d, num_knots=n)
            for d, n in zip(NESTED.values(), (10, 11, 9), strict=True)
        ]
        np.testing.assert_allclose([f.support for f in fits], [(0.5, 0.7), (0.6, 0.8), (0.3, 0.4)])
    else:
        fits = list(map(empirical_box, NESTED.values()))
    a, log_mean, log_sd = map(uq.epistemic, fits)
    inputs = {"a": a, "b": uq.LogNormal(log_mean=log_mean, log_sd=log_sd)}
    options = {"key": KEY, "num_samples": 2**17, "intervals": "uniform"}
    result = uq.propagate(challenge, inputs, **options)
    np.testing.assert_allclose([result.mean, result.sd**2], moments, rtol=0.005)
    doubts = ["b.parameters", *(["b.imprecision"] if stand_in == "B" else [])]
    groups = {"doubt": doubts, "U": ["b.variability"], "b": ["b"], "a": ["a"]}
    indices = uq.sobol(challenge, inputs, by=groups, **options)
    percentages = [(100 * indices.first[name], 100 * indices.total[name]) for name in groups]
    np.testing.assert_allclose(percentages, shares, atol=1)


@pytest.mark.slow
def test_the_second_challenge_problem():
    b = uq.Data([0.6], intervals=[(0.4, 0.85), (0.2, 0.9), (0, 1)])
    with pytest.warns(uq.UQWarning, match="cannot identify"):
        inputs = {"a": fit_density(NESTED["a"], num_knots=10), "b": fit_density(b, num_knots=11)}
    result = uq.propagate(challenge, inputs, key=KEY)
    np.testing.assert_allclose([result.mean, result.sd], [1.11704, 0.03866], atol=5e-4)
