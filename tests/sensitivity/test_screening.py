"""Morris screening and derivative-based measures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from tests.helpers import KEY, assert_within

ISHIGAMI = uq.problems.ishigami()
PROBLEM = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[-np.pi, np.pi]] * 3}


def ishigami(x1, x2, x3):
    return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2


def test_elementary_effects_in_closed_form():
    def model(a, b, c, d):
        return {
            "line": 1e9 + 3 * a - b + 0 * d.sum(),
            "both": b * c,
            "wave": jnp.sin(4 * np.pi * c),
        }

    inputs = {"a": uq.Uniform(0, 2), "b": uq.Uniform(0, 1), "c": uq.Uniform(0, 1)}
    effects = uq.morris(model, inputs | {"d": uq.Normal(np.zeros(2), 1)}, key=KEY)
    line, both = effects["line"], effects["both"]
    assert_allclose([line.mu["a"], line.mu["b"], line.mu_star["b"]], [6, -1, 1], atol=1e-6)
    assert line.mu_star["d"] == 0
    assert np.isnan(line.sigma["d"])
    assert_within(both.mu["b"], 0.5, both.mu_error["b"])
    assert_within(both.sigma["b"], 12**-0.5, both.sigma_error["b"])
    assert effects["wave"].mu_star["c"] > 1  # Steps of one half would not see it.
    assert effects.num_evaluations == 256 * 5
    assert uq.plot.morris(line).patches[0].get_width() == line.mu_star["a"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The output does not vary over the base points")
def test_morris_agrees_with_salib_on_the_same_runs():
    from SALib.analyze import morris

    seen = []

    def recorded(x1, x2, x3):
        seen.append((float(x1), float(x2), float(x3)))
        return ishigami(x1, x2, x3) + x1 * x2

    model = uq.BlackBox(recorded, executor="serial")
    effects = uq.morris(model, ISHIGAMI.inputs, key=KEY, num_samples=1, num_levels=6)
    # SALib wants paths, so each step from the base point is a path of its own.
    points = np.unique(seen, axis=0)
    centre = np.median(points, axis=0)
    for k, name in enumerate(PROBLEM["names"]):
        path = np.array([centre, points[points[:, k] != centre[k]][0]])
        y = ishigami(*path.T) + path[:, 0] * path[:, 1]
        problem = {"num_vars": 1, "names": [name], "bounds": [[-np.pi, np.pi]]}
        theirs = morris.analyze(problem, np.tile(path[:, [k]], (2, 1)), np.tile(y, 2), num_levels=6)
        # Its grid takes in the ends of the range, so its step is 3/5 where ours is 1/2.
        ours = np.array([effects.mu[name], effects.mu_star[name]])
        assert_allclose(ours * 5 / 6, [theirs["mu"][0], theirs["mu_star"][0]], atol=1e-12)


@pytest.mark.slow
def test_morris_agrees_with_salibs_trajectories_on_the_same_grid():
    from SALib.analyze import morris
    from SALib.sample import morris as sample

    problem = PROBLEM | {"bounds": [[-np.pi * 5 / 6, np.pi * 5 / 6]] * 3}
    x = sample.sample(problem, 2000, num_levels=6, seed=1)
    theirs = morris.analyze(problem, x, ishigami(*x.T), num_levels=6, seed=1)
    ours = uq.morris(ISHIGAMI.model, ISHIGAMI.inputs, key=KEY, num_samples=2**14, num_levels=6)
    errors = np.asarray(theirs["sigma"]) / 2000**0.5 + 1e-9
    for measure in ("mu", "mu_star", "sigma"):
        found = np.array(list(getattr(ours, measure).values()))
        assert_within(found * 5 / 6, np.asarray(theirs[measure]), errors)
    assert len(uq.plot.morris(ours).texts) == 2


@pytest.fixture(scope="module")
def slopes():
    def model(x1, x2, x3):
        return {"smooth": ISHIGAMI.model(x1, x2, x3), "step": x1 / 100 + (x2 > 0)}

    with pytest.warns(uq.UQWarning, match="step: The derivatives account for less"):
        return uq.derivative_measures(model, ISHIGAMI.inputs, key=KEY)["smooth"]


@pytest.mark.slow
def test_derivatives_in_closed_form(slopes):
    pi = np.pi
    squares = [(1 + pi**4 / 25 + pi**8 / 900) / 2, 24.5, 0.08 * pi**6 / 7]
    assert_within(list(slopes.rms.values()), np.sqrt(squares), list(slopes.rms_error.values()))
    for name, total in ISHIGAMI.exact["total"].items():
        assert slopes.bound[name] > total
    assert not slopes.has_unseen_jumps


@pytest.mark.slow
def test_derivatives_agree_with_salibs_differences(slopes):
    from SALib.analyze import dgsm
    from SALib.sample import finite_diff

    x = finite_diff.sample(PROBLEM, 4096, delta=1e-6, seed=1)
    theirs = dgsm.analyze(PROBLEM, x, ishigami(*x.T), num_resamples=2, seed=1)
    assert_within(np.array(list(slopes.rms.values())) ** 2, theirs["vi"], theirs["vi_std"] / 64)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_bounds_are_exact_for_normals_in_any_units_and_refused_for_steps():
    def model(E, load, count, table):
        total = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + E), (0, 0 * E))
        return 1e-10 * total[1] + load.sum() + count + table

    inputs = {
        "E": uq.Normal(uq.epistemic(uq.Normal(2e11, 1e10)), 5e9),
        "load": uq.Normal(np.zeros(2), 1),
        "count": uq.Integer(1, 2),
        "table": uq.Empirical([0.0, 1.0]),
    }
    with pytest.warns(uq.UQWarning, match="count.variability, table.variability, which moves"):
        found = uq.derivative_measures(model, inputs, key=KEY, by="source")
    for name, part in {"E.parameters": 4, "E.variability": 1, "load.variability": 2}.items():
        assert_within(found.bound[name], part / 7.5, found.bound_error[name])
    assert_allclose([found.slope["E"], found.rms["load"]], [2e-10, 2**0.5], rtol=1e-5)


def test_refusals():
    with pytest.raises(uq.UQError, match="even"):
        uq.morris(ISHIGAMI.model, ISHIGAMI.inputs, key=KEY, num_levels=3)
    with pytest.raises(uq.UQError, match="whole number"):
        uq.derivative_measures(lambda n: n, {"n": uq.Integer(1, 3)}, key=KEY)
