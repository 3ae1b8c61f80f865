import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import jaxuq as uq
from tests.failure.cases import CANTILEVER, Cantilever
from tests.helpers import KEY, assert_within

TIMES = np.arange(1, 9)
NORMALS = {"x": uq.Normal(np.zeros(3), 1)}
NESTED = uq.series("metres", uq.parallel("pascals", "plain"))


def three(x):
    return {"metres": 1e-3 * (4.2 - x[0]), "pascals": 1e9 * (2.5 - x[1]), "plain": 2.7 - x[2]}


def walk(steps):
    return 9 - jnp.cumsum(steps)


def test_the_cantilever():
    """Recomputed by quadrature. Each row is (c, deflection, series, both)."""
    rows = [
        (0, 0.03001, 0.05927, 0.027),
        (0.1, 0.03026, 0.05947, 0.02705),
        (0.5, 0.03635, 0.06484, 0.02777),
    ]
    system = uq.series(uq.parallel("deflection", "stress", "plain"), "deflection", "stress")
    for doubt, deflection, either, both in rows:
        model, method = Cantilever(jnp.asarray(doubt * 1.0)), uq.MonteCarlo(2**18)
        result = uq.reliability(
            model, CANTILEVER, key=KEY, method=method, system=system, num_outer=0
        )
        for own, exact in (
            (result, either),
            (result["deflection"], deflection),
            (result["stress"], 0.05626),
            (result["plain"], 0.006325),
        ):
            assert_within(own.probability, exact, own.error, errors=4)
        joint = result["deflection"].probability + result["stress"].probability - result.probability
        assert_within(joint, both, np.sqrt(both / 2**18), errors=4)
        assert result.num_evaluations == 2**18


@pytest.mark.slow
@pytest.mark.parametrize("method", [uq.ImportanceSampling(2**13), uq.FORM()], ids=lambda m: m.name)
def test_a_nested_system_in_mixed_units(method):
    result = uq.reliability(three, NORMALS, key=KEY, method=method, system=NESTED)
    parts = dict(zip(("metres", "pascals", "plain"), ndtr([-4.2, -2.5, -2.7]), strict=True))
    exact = 1 - (1 - parts["metres"]) * (1 - parts["pascals"] * parts["plain"])
    assert_within(result.probability, exact, min(result.error, 0.02 * exact))
    for name, own in result.components.items():
        assert_within(own.probability, parts[name], own.error)
    assert "metres <= 0 or (pascals <= 0 and plain <= 0)" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [uq.MonteCarlo(2**18), uq.SubsetSimulation(), uq.FORM(num_checks=0)],
    ids=lambda method: method.name,
)
def test_first_passage_of_a_random_walk(method):
    result = uq.reliability(walk, {"steps": uq.Normal(np.zeros(8), 1)}, key=KEY, method=method)
    for count in (6, 8):
        covariance = np.minimum.outer(TIMES[:count], TIMES[:count])
        law = stats.multivariate_normal(cov=covariance, abseps=1e-8, seed=0, maxpts=10**5)
        exact = 1 - law.cdf(np.full(count, 9))
        # FORM's planes are exact here, and 4,096 weighted samples combine them to 5%.
        error = np.nan_to_num(result.first_passage_error[count - 1], nan=0.05 * exact)
        assert_within(result.first_passage[count - 1], exact, error)
    assert result.first_passage[-1] == pytest.approx(result.probability)
    assert uq.plot.first_passage(result, TIMES).get_xlabel() == "time"


@pytest.mark.slow
def test_a_dict_with_no_system_gives_each_output():
    with pytest.warns(uq.UQWarning, match="metres: (No sample|Too few)"):
        result = uq.reliability(three, NORMALS, key=KEY, method=uq.MonteCarlo(2**16))
    assert_within(result["plain"].probability, ndtr(-2.7), result["plain"].error)
    assert list(result.to_dict()["outputs"]) == ["metres", "pascals", "plain"]
