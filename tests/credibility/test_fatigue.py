"""Crack growth against closed forms and a plain loop, and the case study built on it."""

import ast
import runpy
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from jaxuq.problems import fatigue
from tests.helpers import KEY, ROOT

FLAW, PARIS = 3.81e-4, fatigue.Material(1e-10)
SOFTENED, STEADY = PARIS._replace(threshold=3), fatigue.constant_loading(120)
POPULATION = {
    "scatter": uq.LogNormal(log_mean=0, log_sd=0.1),
    "C": uq.LogNormal(log_mean=np.log(1e-10), log_sd=0.1),
    "error": uq.LogNormal(log_mean=-0.00125, log_sd=0.05),
}
GAUGE = fatigue.Inspection(0.02, 0.95, 0.08, 0.5)
INSPECTED = {
    "x": {"cycles": [10_000, 20_000, 20_000, 30_000]},
    "y": GAUGE.observations(["missed", "detected", 0.75, 1.2]),
    "noise": GAUGE.noise,
}


def signal(cycles, median, scatter, C, error):
    """From the closed form of Paris's law, in mm."""
    root = (1e-3 * median * scatter) ** -0.5 - C * error * (
        1.12 * 120 * np.pi**0.5
    ) ** 3 * cycles / 2
    return GAUGE.signal(1e3 * jnp.maximum(root, 5e-3**-0.5) ** -2)


def test_the_small_formulas():
    assert fatigue.equivalent_flaw_size(3, 77) == pytest.approx(0.385190e-3, rel=1e-5)
    mixed = fatigue.mixed_mode_intensity(
        10, 4, 3, 2, shear_ratio=0.7, hydrostatic_weight=0.5, scale=1.1
    )
    assert mixed == pytest.approx(11.32182, rel=1e-6)
    assert GAUGE.detection_probability(0.56 / 0.95) == pytest.approx(0.841345, rel=1e-6)
    life = jax.jit(
        lambda end, threshold, load: fatigue.cycles_to_size(
            FLAW, end, PARIS._replace(threshold=threshold), load
        )
    )
    cases = [
        (5e-3, 0.0, 120),
        (np.inf, 0.0, 120),
        (5e-3, 3.0, 120),
        (5e-3, 3.0, 70),
        (1e-4, 0.0, 120),
    ]
    assert [life(*own) for own in cases] == pytest.approx(
        [54872.8, 75795.8, 73054.2, np.inf, 0], rel=1e-6
    )
    with pytest.raises(uq.UQError, match="missed"):
        GAUGE.observations(["mised"])
    with pytest.raises(uq.UQError, match="multiple of stride"):
        fatigue.grow(FLAW, PARIS, STEADY, num_cycles=10, stride=3)


def test_constant_loads_in_float32(float32):
    found = fatigue.grow(FLAW, PARIS, STEADY, num_cycles=60_001, at=[0, 20_000, 60_001, 60_002])
    np.testing.assert_allclose(found["size"], [FLAW, 0.703092e-3, 5e-3, np.nan], rtol=1e-4)
    assert (found["life"], found["failed"]) == (pytest.approx(54872.8, rel=1e-4), True)


@pytest.mark.slow
def test_an_overload_retards_the_crack():
    def size(peak, wheeler, flaw):
        loading = fatigue.Loading(np.array([5000, 1, 14_999]), jnp.array([120, peak, 120]), 0)
        material = SOFTENED._replace(wheeler_exponent=wheeler)
        return fatigue.grow(flaw, material, loading, num_cycles=20_000)["size"]

    cases = np.array(
        [
            (120, 1.5, FLAW),
            (180, 1.5, FLAW),
            (180, 0, FLAW),
            (120, 1.5, 1e-4),
            (180, 1.5, FLAW + 1e-9),
        ]
    )
    sizes, slopes = jax.jit(jax.vmap(jax.value_and_grad(size, 2)))(*cases.T)
    assert 1e3 * np.array(sizes[:4]) == pytest.approx([0.550934, 0.486211, 0.550972, 0.1], rel=2e-6)
    assert slopes[1] == pytest.approx(float(sizes[4] - sizes[1]) / 1e-9, rel=1e-3)
    assert slopes[3] == 1


@pytest.mark.slow
def test_random_blocks_against_a_plain_loop():
    loading = fatigue.block_loading(
        0.3, length=(0, 50), maximum=(90, 200), minimum=(0, 30), num_blocks=16
    )
    material = fatigue.Material(1e-9, 3.2, 3, 0.7, 1.3)
    found = fatigue.grow(
        FLAW, material, loading, num_cycles=1234, shape_factor=lambda a: 1.2 - 50 * a
    )
    lengths = np.asarray(loading.lengths, int)
    a, front = FLAW, 0
    for high, low in zip(
        *(np.resize(np.repeat(np.asarray(x), lengths), 1234) for x in loading[1:]), strict=True
    ):
        unit = (1.2 - 50 * a) * (np.pi * a) ** 0.5
        zone, span = (unit * high / 450) ** 2 / np.pi, unit * (high - low)
        front = max(front, a + zone)
        a += (zone / (front - a)) ** 1.3 * 1e-9 * span**3.2 * max(1 - 3 / span, 0) ** 0.7
    assert lengths.sum() < 1234
    assert found["size"] - FLAW == pytest.approx(a - FLAW, rel=1e-9)
    assert (found["life"], found["failed"]) == (1234, False)


@pytest.mark.slow
def test_sobol_indices_against_cycles():
    def sizes(scatter, C, error):
        options = {"num_cycles": 40_000, "at": [5000, 20_000, 40_000], "stride": 1000}
        return (
            1e3
            * fatigue.grow(FLAW * scatter, fatigue.Material(C * error), STEADY, **options)["size"]
        )

    found = uq.sobol(sizes, POPULATION, key=KEY)
    assert found.mean == pytest.approx([0.43971, 0.71681, 1.8770], rel=0.01)
    assert found.sd == pytest.approx([0.04781, 0.11678, 0.7190], rel=0.01)
    first = [[0.978, 0.719, 0.348], [0.018, 0.214, 0.463], [0.004, 0.053, 0.108]]
    total = [[0.978, 0.731, 0.407], [0.018, 0.227, 0.535], [0.005, 0.058, 0.146]]
    np.testing.assert_allclose(
        [list(own.values()) for own in (found.first, found.total)], [first, total], atol=0.02
    )


@pytest.mark.slow
def test_four_inspections_validate_and_calibrate():
    varying = {name: uq.per_test(own) for name, own in POPULATION.items()}
    anything = uq.Uniform(GAUGE.signal(0), GAUGE.signal(2))
    found = uq.validate(
        signal,
        varying | {"median": 0.381},
        **INSPECTED,
        alternative=anything,
        num_samples=256,
        key=KEY,
    )
    assert found.bayes_factors == pytest.approx([1.9231, 1.2594, 4.9818, 2.035], rel=0.01)
    assert found.bayes_factor == pytest.approx(24.56, rel=0.02)
    assert np.exp(found.log_evidence) == pytest.approx(
        0.48584 * 0.94122 * 2.6220 * 1.0713, rel=0.02
    )
    # The prior's cuts, at 0.15 and 0.9, lie where the likelihood is nil.
    posterior = uq.calibrate(
        signal, varying | {"median": uq.Normal(0.5126, 0.1146)}, **INSPECTED, key=KEY
    )
    assert (posterior.mean["median"], posterior.sd["median"]) == pytest.approx(
        (0.40662, 0.03441), rel=0.01
    )


@pytest.mark.slow
def test_memory_does_not_grow_with_the_cycles():
    """A table of all the cycles of all the histories would take 1.6 GB."""

    def size(history):
        loading = fatigue.block_loading(
            history, length=(0, 500), maximum=(120, 160), minimum=(0, 10)
        )
        return fatigue.grow(
            FLAW, SOFTENED._replace(wheeler_exponent=1.3), loading, num_cycles=20_000
        )

    compiled = jax.jit(jax.vmap(size)).lower(np.zeros(10_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2e8


def test_the_case_study_uses_only_public_names():
    for path in (ROOT / "jaxuq" / "problems" / "fatigue").glob("*.py"):
        imports = (
            own for own in ast.walk(ast.parse(path.read_text())) if isinstance(own, ast.ImportFrom)
        )
        assert {alias.name for own in imports if own.level > 1 for alias in own.names} <= {
            *uq.__all__
        }
    assert "._" not in (ROOT / "examples" / "fatigue.py").read_text()


@pytest.mark.slow
def test_the_example(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["fatigue.py", str(tmp_path)])
    made = runpy.run_path(str(ROOT / "examples" / "fatigue.py"))
    converged = jax.vmap(lambda a, t: fatigue.shaft_shape_factor(jnp.exp(a), t, num_cells=1024))(
        *made["design"].values()
    )
    runs, loads = made["runs"], made["shares"].total["loads"]
    assert np.all(np.abs(runs.value - converged) < 2 * runs.sd)
    assert loads[-1] > 2 * loads[0] > 100 * made["shares"].total["factors"].max()
    assert made["posterior"].sd["fatigue_limit"] < 0.6 * 0.08 * 70
    assert made["check"].bayes_factor > 3
    assert 20_000 < made["left"].mean < 60_000
    assert (tmp_path / "fatigue.png").read_bytes().startswith(b"\x89PNG")
