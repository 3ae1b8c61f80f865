"""Bayes factors and the reliability metric, against quadrature and closed forms."""

import runpy

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxuq as uq
from tests.credibility.cases import LINE, line
from tests.helpers import KEY, ROOT, assert_same, assert_within

THETA, ANYTHING = uq.Normal(2, 0.5), uq.Uniform(0, 12)
LOADS, SEEN = np.array(LINE["x"]["load"], float), np.array(LINE["y"])


def on_line(role=uq.shared, model=line, **changes):
    arguments = {**LINE, "alternative": ANYTHING, "tolerance": 0.6} | changes
    return uq.validate(model, {"theta": role(THETA)}, key=KEY, **arguments)


def assert_factor(found, expected, digits=1e-4):
    assert_within(
        found.log_bayes_factor, np.log(expected), found.log_bayes_factor_error + digits / 4.5
    )
    assert found.log_bayes_factor_error < 0.02


def test_points_share_one_parameter(tmp_path):
    found = on_line()
    assert (found.bayes_factor, found.bayes_factors.prod()) == pytest.approx(
        (1655.4, 229.1), rel=1e-3
    )
    assert found.confidence == pytest.approx(1655.4 / 1656.4)
    assert found.reliability == pytest.approx([0.66861, 0.43272, 0.29537, 0.21190], rel=1e-3)
    assert found.joint_reliability == pytest.approx(0.09594, rel=1e-3)
    assert found.first_passage[[0, -1]] == pytest.approx([0.66861, 0.09594], rel=1e-3)
    assert found.cumulative[-1] == pytest.approx(found.mean_reliability)
    predicted = stats.norm(2 * LOADS, np.hypot(0.5 * LOADS, 0.3))
    assert found.u_values[0] == pytest.approx(predicted.cdf(SEEN), abs=1e-4)
    assert found.sd == pytest.approx(predicted.std(), rel=1e-3)
    assert_within(found.samples.std(0), predicted.std(), predicted.std() / 64)
    pooled = uq.area_metric(uq.Normal(predicted.mean(), predicted.std()), SEEN, pooled=True)
    assert found.area.value == pytest.approx(pooled.value, abs=1e-4)
    t = stats.ttest_1samp((SEEN - predicted.mean()) / predicted.std(), 0)
    assert found.classical_tests().p_values["mean"] == pytest.approx(t.pvalue, rel=1e-2)
    assert found.kl_divergence().value > 0
    assert found.to_dict()["roles"] == {"theta.variability": "shared"}
    assert "Bayes factor" in repr(found)
    frame = found.to_pandas()
    assert list(frame["x_load"]) == list(LOADS)
    assert frame["bayes_factor"].prod() == pytest.approx(229.1, rel=1e-3)
    uq.save(found, tmp_path / "found.uq")
    assert_same(uq.load(tmp_path / "found.uq"), found)
    for draw in (uq.plot.validation, uq.plot.agreement, uq.plot.u_pooling):
        assert draw(found, ax=Figure().subplots()).lines


def test_other_numbers_compile_nothing_and_doubts_are_raised(compilations):
    first = on_line()
    compilations.clear()
    assert on_line(noise=0.5, alternative=first).log_bayes_factor < 0
    with pytest.warns(uq.UQWarning, match="outside the alternative"):
        on_line(alternative=uq.Uniform(0, 7.5))
    with pytest.warns(uq.UQWarning, match="Bayes factor is rough"):
        assert not on_line(y=SEEN * 2.5, alternative=uq.Uniform(0, 30)).ok
    assert compilations == []


@pytest.mark.slow
def test_a_parameter_drawn_for_each_test_and_no_noise(float32):
    found = on_line(uq.per_test, num_samples=128)
    assert_factor(found, 229.1, 3e-4)
    assert_within(found.joint_reliability, 0.01811, found.joint_reliability_error + 2e-6)
    sharp = on_line(noise=0, alternative=None)
    assert sharp.joint_reliability == pytest.approx(0.13184, rel=1e-3)
    with pytest.raises(uq.UQError, match="needs alternative="):
        _ = sharp.bayes_factor


@pytest.mark.slow
def test_intervals_and_unpaired_data():
    x, y = uq.Bounds(LOADS - 0.1, LOADS + 0.1), uq.Bounds(SEEN - 0.25, SEEN + 0.25)
    assert_factor(on_line(x={"load": x}, y=y, tolerance=None, num_nodes=4), 1483.8)
    x, y = uq.Data([1, 4], intervals=[(2, 3)]), uq.Data([2.2, 8.9], intervals=[(4, 6)])
    found = on_line(x={"load": x}, y=y, tolerance=None, num_nodes=32)
    assert_factor(found, 5.1377)
    assert found.bayes_factors.prod() == pytest.approx(2.7095, rel=2e-3)


@pytest.mark.slow
def test_specimens_between_what_is_shared_and_each_test():
    def model(load, theta, offset, slip):
        return {"stretch": theta * load + offset + slip, "other": load}

    inputs = {"theta": uq.epistemic(THETA), "offset": uq.Normal(0, 0.4), "slip": uq.Normal(0, 0.2)}
    roles = {"per_specimen": "offset", "per_test": "slip", "specimen": list("abab")}
    y, sizes = {"stretch": [2.2, 3.9, 6.4, None]}, {"num_samples": 512, "num_nodes": 16}
    found = uq.validate(model, inputs, x=LINE["x"], y=y, noise=0.3, key=KEY, **roles, **sizes)
    together = np.add.outer(range(3), range(3)) % 2 == 0
    covariance = 0.25 * np.outer(LOADS, LOADS)[:3, :3] + 0.16 * together + 0.13 * np.eye(3)
    exact = stats.multivariate_normal(2 * LOADS[:3], covariance).logpdf(SEEN[:3])
    assert_within(found.log_evidence, exact, found.log_evidence_error)
    assert found.log_evidence_error < 0.02
    assert found.area.num_observations == 3


@pytest.mark.slow
def test_the_interval_hypothesis():
    thetas = np.linspace(0, 4, 2001)[:, None, None]
    truths = thetas * LOADS + 0.6 * np.linspace(-1, 1, 801)[1::2, None]
    each = stats.norm.pdf(SEEN, truths, 0.3)
    each[..., 0] = stats.norm.cdf(2.5, truths[..., 0], 0.3) - stats.norm.cdf(2, truths[..., 0], 0.3)
    exact = 0.002 * each.mean(1).prod(1) @ stats.norm.pdf(thetas.ravel(), 2, 0.5)
    found = on_line(y=[(2, 2.5), *SEEN[1:]], hypothesis="interval", num_samples=2048)
    assert_factor(found, exact / (0.5 / 12**4))


@pytest.mark.slow
def test_one_series_restarted_and_filtered():
    def step(level, theta, kick):
        return level + theta + kick

    inputs = {"theta": uq.shared(THETA), "kick": uq.per_test(uq.Normal(0, 0.2)), "level": 0}
    for options, exact in (
        ({"x": {"level": [0, *SEEN[:-1]]}}, -2.41036),
        ({"state": "level"}, -2.55554),
    ):
        found = uq.validate(step, inputs, y=SEEN, noise=0.3, key=KEY, num_nodes=32, **options)
        assert_within(found.log_evidence, exact, found.log_evidence_error + 1e-5)
        assert found.log_evidence_error < 0.005


@pytest.mark.slow
def test_three_forms_over_time():
    times = np.array([1.0, 2, 3])
    y = [[2.3, 3.9, 6.4]]
    found = uq.validate(
        lambda theta: theta * times,
        {"theta": uq.epistemic(THETA)},
        y=y,
        noise=0,
        tolerance=0.6,
        key=KEY,
    )
    lows, highs = (np.array(y[0]) - 0.6) / times, (np.array(y[0]) + 0.6) / times
    cdf = stats.norm(2, 0.5).cdf
    now = cdf(highs) - cdf(lows)
    so_far = cdf(np.minimum.accumulate(highs)) - cdf(np.maximum.accumulate(lows))
    for own, exact in (
        (found.reliability, now),
        (found.first_passage, so_far),
        (found.cumulative, now.cumsum() / times),
    ):
        assert own[0] == pytest.approx(exact, abs=1e-3)
    assert len(uq.plot.agreement(found, ax=Figure().subplots()).lines) == 3


@pytest.mark.slow
def test_the_lap_joint():
    joint = runpy.run_path(str(ROOT / "examples" / "lap_joint" / "joint.py"))["dissipation"]
    sds = np.array([0.06, 0.28, 13700])
    root = sds[:, None] * np.linalg.cholesky([[1, 0.96, 0.62], [0.96, 1, 0.41], [0.62, 0.41, 1]])

    def model(F, scores):
        m, log_stiffness, k = np.array([1.23, 5.61, 1172655]) + root @ scores
        return joint(F, k, 10**log_stiffness, m)

    seen = np.array([5.30e-5, 2.85e-4, 7.78e-4, 1.55e-3, 2.50e-3])

    def run(**options):
        inputs, x = {"scores": uq.Normal(np.zeros(3), 1)}, {"F": [60, 120, 180, 240, 320]}
        options = {"shared": "scores", "num_samples": 2**16, "on_failure": "miss"} | options
        return uq.validate(model, inputs, x=x, y=seen, key=KEY, **options)

    with pytest.raises(uq.EvaluationError, match="To count them as misses"):
        run(noise=0, tolerance=seen, on_failure="raise")
    with pytest.warns(uq.UQWarning, match="count as predictions that miss"):
        close, loose = (run(noise=0, tolerance=share * seen) for share in (0.05, 0.2))
    assert close.mean * 1e4 == pytest.approx([0.6070, 2.948, 7.456, 14.43, 27.96], rel=0.005)
    assert close.reliability == pytest.approx([0.102, 0.098, 0.091, 0.085, 0.084], abs=0.004)
    assert loose.joint_reliability == pytest.approx(0.153, abs=0.004)
    assert loose.reliability.prod() == pytest.approx(0.0058, abs=2e-4)
    central = uq.Uniform(*np.nanquantile(close.samples, [0.025, 0.975], axis=0))
    with pytest.warns(uq.UQWarning, match="count as predictions that miss"):
        found = run(noise=0.05 * seen, alternative=central)
    each = found.bayes_factors / (1 + found.bayes_factors)
    assert each == pytest.approx([0.629, 0.620, 0.599, 0.589, 0.639], abs=0.01)
    assert (found.bayes_factor, found.bayes_factors.prod()) == pytest.approx((27.0, 10.5), rel=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"role": lambda d: d}, "Add it to shared=, per_specimen= or per_test="),
        ({"per_test": "theta"}, "another role"),
        ({"shared": "teta"}, "Did you mean 'theta'"),
        ({"noise": 0}, "noise that is not zero"),
        ({"noise": "infer"}, "known and independent"),
        ({"noise": [1, 2]}, "noise has shape"),
        ({"tolerance": 0}, "positive"),
        ({"tolerance": None, "hypothesis": "interval"}, "needs tolerance"),
        ({"y": [1, 2]}, "one row for each test"),
        ({"y": [None] * 4}, "missing"),
        ({"alternative": uq.Interval(0, 12)}, "continuous distribution"),
        ({"alternative": uq.Uniform(0, 8), "noise": 0, "hypothesis": "interval"}, "rules out"),
        ({"state": "load"}, "first value"),
        ({"prior_confidence": 1.0}, "between 0 and 1"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(uq.UQError, match=message):
        on_line(**changes)
