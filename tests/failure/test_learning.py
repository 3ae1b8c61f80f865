import sys

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtr

import jaxuq as uq
from jaxuq.failure.active_learning._learning_functions import (
    changes_by_draw,
    expected_feasibility,
    with_sampling_error,
)
from tests.failure.cases import SUITE, inputs_of, solve
from tests.helpers import KEY, assert_within


def test_expected_feasibility():
    found = expected_feasibility(np.array([0, 0.5, -3, 1]), np.array([1, 0.4, 2, 0]))
    np.testing.assert_allclose(found, [1.21909684, 0.31205876, 1.27848290, 0], atol=1e-7)
    far = integrate.quad(lambda g: (2 - abs(g)) * stats.norm.pdf(g, 9), -2, 2, epsabs=0, points=[0])
    assert expected_feasibility(9.0, 1.0) == pytest.approx(far[0], rel=1e-6)


def test_correlated_draws_give_the_spread_of_the_estimate():
    def kernel(a, b):
        return 4 * np.exp(-0.25 * np.subtract.outer(a, b) ** 2)

    runs, pool = np.array([-3.0, -1, 0, 1, 3]), stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    gain = np.linalg.solve(kernel(runs, runs), kernel(runs, pool)).T
    mean, covariance = gain @ (1.5 - runs), kernel(pool, pool) - gain @ kernel(runs, pool)
    sd, rng, asked = np.sqrt(np.diag(covariance).clip(1e-30)), np.random.default_rng(0), []

    def matrices(rows):
        asked.append(len(rows))
        return covariance[np.ix_(rows, rows)][None]

    weights = np.full(1000, 1e-3)
    draws = 0.08 + changes_by_draw(
        mean[None], sd[None], weights, matrices, lambda g: g[0], rng, 10**4
    )
    both = with_sampling_error(draws.clip(0, 1), 1000, rng)
    assert (np.mean(mean <= 0), asked) == (0.08, [107])
    assert (draws.mean(), both.mean()) == pytest.approx((0.07468, 0.0751), abs=0.001)
    assert (draws.std(), both.std()) == pytest.approx((0.0225, 0.0240), rel=0.05)


def test_learning_is_refused_where_it_cannot_work():
    method = uq.ActiveLearning()
    with pytest.raises(uq.UQError, match="1 to 64 uncertain numbers"):
        uq.reliability(SUITE["RP63"].model, SUITE["RP63"].inputs, key=KEY, method=method)
    with pytest.raises(uq.UQError, match="runs on the host"):
        jax.eval_shape(lambda: solve("linear", method))


@pytest.mark.slow
@pytest.mark.optimized
class TestOnTwoInputs:
    @pytest.mark.parametrize("seed", range(3))
    def test_the_four_branch_function_within_3_percent_in_130_calls(self, seed):
        result = solve("four branch", uq.ActiveLearning(), seed)
        assert result.probability == pytest.approx(
            SUITE["four branch"].exact["probability"], rel=0.03
        )
        assert result.num_evaluations <= 130
        assert result.draws.std() > result.surrogate_draws.std() > 0
        assert uq.plot.failure_distribution(result).get_xscale() == "linear"

    def test_one_in_a_billion_by_the_u_criterion(self):
        result = solve("remote", uq.ActiveLearning(criterion="u"))
        assert_within(result.probability, ndtr(-6), result.error)
        assert result.num_evaluations <= 60

    def test_a_small_budget_warns_and_widens_the_interval(self):
        with pytest.warns(uq.UQWarning, match="Raise max_runs"):
            result = solve("four branch", uq.ActiveLearning(22))
        assert result.num_evaluations == 22
        assert result.interval[1] > 1.5 * result.interval[0]

    def test_a_program_is_learned_by_default_and_resumes_from_its_store(self, tmp_path):
        code = "import sys; a, b, _ = map(float, sys.argv[1:]); print(3 - a - 0.1 * b * b)"

        def run():
            program = uq.Command(
                [sys.executable, "-S", "-c", code, "{{x1}}", "{{x2}}", "{{which}}"],
                store=tmp_path / "runs.db",
                shapes=(),
            )
            return program, uq.reliability(program, inputs_of("linear"), key=KEY)

        program, result = run()
        exact = stats.norm.expect(lambda b: ndtr(0.1 * b * b - 3))
        assert (result.method, result.num_evaluations) == ("active learning", program.num_runs)
        assert_within(result.probability, exact, result.error)
        assert run()[0].num_runs == 0


@pytest.mark.slow
def test_a_black_box_system_with_a_discrepancy_and_crashes():
    def margins(x, u):
        crashed = np.where(x < -2.5, np.nan, 0)
        return {"metres": 1e-3 * (3 - x - 0.5 * u) + crashed, "pascals": 1e9 * (2.2 - x)}

    box = uq.BlackBox(margins, vectorized=True)
    inputs = {"x": uq.Normal(0, 1), "u": uq.epistemic(uq.Normal(0, 1))}
    options = {"key": KEY, "method": uq.ActiveLearning(60), "system": "parallel", "num_outer": 16}
    with pytest.raises(uq.EvaluationError, match="on_failure"):
        uq.reliability(box, inputs, **options)
    with pytest.warns(uq.UQWarning, match="if they were all safe"):
        result = uq.reliability(box, inputs, on_failure="skip", **options)
    exact = stats.norm.expect(lambda u: ndtr(-max(3 - 0.5 * u, 2.2)), points=[1.6], lb=-9, ub=9)
    assert result.crash_bounds[0] == pytest.approx(exact, rel=0.05)
    assert result.crash_bounds[1] > result.crash_bounds[0]
    assert result.spread.driver == "u.value"
