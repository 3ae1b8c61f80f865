"""The examples, against values recomputed with NumPy and SciPy. They run as users run them."""

import runpy
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize

import jaxuq as uq
from tests.helpers import KEY, ROOT, assert_within

pytestmark = pytest.mark.slow


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
        made = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return made

    return run


def assert_near(found, exact, **tolerance):
    assert {name: float(found[name]) for name in exact} == pytest.approx(exact, **tolerance)


def test_injection_molding(example):
    made = example("injection_molding")
    learned, reduction = made["learned"], made["reduction"]
    true = made["melting"].arcs
    assert set(learned.arcs) >= set(true)
    # In about one table of ten, chance gives the BIC one arc more.
    assert len(learned.arcs) <= len(true) + 1
    assert learned.score >= uq.learn_network(made["table"], arcs=true, forms=["linear"]).score
    slopes = {"T_inj": 2333.2, "T_pol": -2333.2, "rho": 641.88, "C_p": 167.03, "V_shot": 2.968e8}
    assert_near(learned["E_melt"].slopes, slopes, rel=0.005)
    assert learned["E_melt"].intercept == pytest.approx(-1384133, rel=0.005)
    # Without scatter in V_shot. The residuals are products of inputs, with a kurtosis of about 5.
    exact = made["melting"].sample(KEY, 5000)
    line = uq.learn_network(exact, arcs=[(name, "E_melt") for name in slopes], forms=["linear"])
    assert_within(line["E_melt"].sd, 115.7, 115.7 / np.sqrt(5000))
    assert_within(learned["V_shot"].slopes["shrinkage"], 0.002048, 2e-5 / 0.000866 / np.sqrt(5000))
    assert_within(learned["V_shot"].sd, 2e-5, 2e-5 / np.sqrt(10_000))
    melt = {"shrinkage": 0.0018, "T_pol": 0.137, "T_inj": 0.643, "C_p": 0.0234, "rho": 0.195}
    assert_near(made["melt_shares"].first, melt, abs=0.01)
    assert_near(made["melt_shares"].total, melt, abs=0.01)
    whole = {"E_melt": 0.613, "E_inj": 0.007, "E_cool": 0.958, "T_inj": 0.598, "T_ej": 0.323}
    whole |= {"T_pol": 0.009, "rho": 0.0394, "C_p": 0.0213, "shrinkage": 0.0018}
    assert_near(reduction.first, whole, abs=0.01)
    assert {"E_inj", "T_pol", "shrinkage"} <= set(reduction.fixed)
    assert [block.input for block in reduction.network.blocks] == ["C_p", "T_inj", "rho", "T_ej"]
    drawn = made["process"].sample(KEY, 2**19)
    assert (drawn["E"].mean(), drawn["E"].std()) == pytest.approx((4.8791e6, 1.3018e5), rel=0.005)
    assert np.corrcoef(drawn["E_melt"], drawn["E_cool"])[0, 1] == pytest.approx(0.657, abs=0.005)
    names = "T_inj", "T_ej", "T_pol", "rho", "p"
    for posterior, means, sds in (
        (made["first"], (215, 55, 49.091, 980, 91.5e6), (0.632, 0.632, 0.603, 5.774, 2.021e6)),
        (
            made["second"],
            (215.125, 54.908, 49.061, 982.53, 91.8e6),
            (0.601, 0.615, 0.601, 4.95, 1.98e6),
        ),
    ):
        for name, mean, sd in zip(names, means, sds, strict=True):
            assert (posterior.mean[name], posterior.sd[name]) == pytest.approx(
                (mean, sd), abs=0.1 * sd
            )


@pytest.mark.optimized
def test_smart_heating(example):
    made = example("smart_heating")
    after = made["warmed"](made["MODE"], np.array([1, 0, 0, 1]), 50)
    np.testing.assert_allclose(after, [70.9268, 67.0390, 70.6509, 73.4754], atol=1e-3)
    assert_near(made["cycles"], {"design 1": 0.790583, "design 2": 0.799104}, abs=1e-6)
    first, second, lossless = made["days"].values()
    # From a separate NumPy simulation of 500 days, with standard errors of 0.002.
    for own, exact in (first, 0.8508), (second, 0.8688):
        assert_within(own.availability, exact, np.hypot(own.availability_error, 0.002))
    assert lossless.availability == pytest.approx(0.998, abs=0.002)
    assert_within(first.values["actuated"].mean(), 0.790583, np.sqrt(0.17 / 48_000))

    def rounding(sensor_sd, reading, outside):
        """Takes the probability as a difference of CDFs, and stalls where float64 makes that 0."""
        T = jax.vmap(lambda heaters: made["warmed"](reading, heaters, outside))(made["SETTINGS"])
        low, high = (norm.cdf(made[end], T, sensor_sd) for end in ("LOW", "HIGH"))
        return made["choose"](T, jnp.log((high - low).prod(1)))

    for sd, chance, share in (0.1, 0.790583, 0.68), (0.15, 0.799104, 0.80):
        found = made["day"](sd, chance, [], rounding, 2000)
        assert found.availability == pytest.approx(share, abs=0.03)


@pytest.mark.optimized
@pytest.mark.usefixtures("float32")
def test_turning(example):
    made = example("turning")
    state, (lossy, lossless) = made["tracked"].state, made["parts"].values()
    assert_near(state.mean, {"alpha": 2.7128, "beta": 1.4796}, abs=0.002)
    assert_near(state.sd, {"alpha": 0.0099, "beta": 0.0139}, rel=0.1)
    assert_within(state.posterior(key=KEY).correlation[0, 1], 0.919, (1 - 0.919**2) / np.sqrt(8192))
    assert made["offset"](state, 9) == pytest.approx(0.03631, abs=1e-4)
    for own, rms, share in (lossy, 0.0045, 0.76), (lossless, 0.0040, 0.81):
        assert np.sqrt(np.mean(own.values["error"] ** 2)) == pytest.approx(rms, rel=0.1)
        assert_within(own.reliability, share, np.hypot(own.reliability_error, 0.004))
    for flag, chance in ("sensed", 0.9386), ("actuated", 0.933907):
        assert_within(lossy.values[flag].mean(), chance, np.sqrt(0.06 / 32_000))

    drift, whole = made["drift"], np.pi * (100 - 1.009) * 100 / (1000 * 60 * 0.065)
    truth = 8.2676e-5, 2.7195, 1.4899, 1.2627, 0.4247, 15.0427
    leaves = optimize.brentq(lambda t: float(drift(4 * t, *truth)) - 0.0186 - 0.02, 0.1, 2)
    end = 98 - 0.0186 + float(drift(4 * whole, *truth))
    assert (whole, leaves, end) == pytest.approx((7.9741, 0.4859, 98.1081), abs=1e-3)

    def diameter(delta, **wear):
        return drift(4 * jnp.array([0.25, whole]), **wear, depth=1 + delta) - 2 * delta

    network = uq.Network(made["PRIORS"], delta=uq.Normal(0.009, 0.0005))
    shares = uq.sobol(diameter, network, key=KEY, num_samples=2**14).first
    early = [0.0061, 0.768, 0.098, 0, 0.0021, 0.074, 0.050]
    late = [0.0063, 0.804, 0.102, 0, 0.0050, 0.077, 0.0023]
    np.testing.assert_allclose(np.transpose(list(shares.values())), [early, late], atol=0.01)


@pytest.mark.usefixtures("float32")
def test_the_twin_of_a_crack_agrees_with_importance_sampling(example):
    made = example("crack_twin")
    generator, count, state, life = np.random.default_rng(0), 400_000, made["state"], made["life"]

    def lognormal(mean, cov, size):
        spread = np.log1p(cov**2)
        return mean * np.exp(np.sqrt(spread) * generator.normal(size=size) - spread / 2)

    crack, logs = lognormal(1.5, 0.25, count), np.zeros(count)
    log_c, m, ends = generator.normal(-9.5, 0.4, count), generator.uniform(2.5, 3.5, count), 1
    for step, reading in enumerate([*made["inspections"], *[np.nan] * 100], 1):
        intensity = lognormal(100, 0.08, len(crack)) * np.sqrt(np.pi * crack / 1000)
        crack = np.minimum(crack + 1000 * np.exp(log_c) * (intensity / 10) ** m, 40)
        if not np.isnan(reading):
            logs -= ((crack - reading) / 0.15) ** 2 / 2
            crack, logs, log_c, m = (x[logs > -30] for x in (crack, logs, log_c, m))
        ends += (crack < 20) if step > 40 else 0
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    for found, error, each in (
        (state.mean["log_C"], state.mean_error["log_C"], log_c),
        (state.mean["m"], state.mean_error["m"], m),
        (life.mean, life.mean_error, ends),
    ):
        own = np.linalg.norm(weights * (each - weights @ each))
        assert_within(found, weights @ each, np.hypot(error, own))
    spread = np.sqrt(weights @ (ends - weights @ ends) ** 2)
    assert life.samples.std() == pytest.approx(spread, rel=0.1)
    assert np.diff(life.credible_interval()) < np.diff(made["lives"][0].credible_interval()) / 5
