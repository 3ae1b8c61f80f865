import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxuq as uq
from tests.helpers import KEY, assert_within

FRAME = pd.DataFrame({"a": [0.5, 1.25, 4.0, 7.5], "b": [3.5, -1.0, 2.25, 0.125], "k": [2, 0, 1, 2]})


def table(count):
    """Synthetic, with a dependence that no correlation describes."""
    a = np.random.default_rng(count).normal(size=count)
    return {"a": a, "b": a**2}


def assert_is_frame(samples):
    assert samples.names == ("a", "b", "k")
    assert samples.integer_flags == (False, False, True)
    assert_array_equal(pd.DataFrame(samples.draws).sort_values("a"), FRAME)


def test_objects_and_files(tmp_path):
    FRAME.to_csv(tmp_path / "x.csv")
    FRAME.to_csv(tmp_path / "comma.csv", sep=";", decimal=",", index=False)
    FRAME.to_excel(tmp_path / "x.xlsx")
    np.savez(tmp_path / "x.npz", **FRAME)
    objects = FRAME, FRAME.to_dict("list"), FRAME.to_records(index=False), FRAME.convert_dtypes()
    for source in (*objects, pd.read_csv(tmp_path / "x.csv"), *tmp_path.iterdir()):
        assert_is_frame(uq.Samples(source))
    renamed = uq.Samples(tmp_path / "x.csv", columns={"width": "b"})
    assert sorted(renamed.draws["width"]) == sorted(FRAME.b)


@pytest.mark.slow
def test_numpyro_and_arviz(tmp_path):
    import arviz
    import numpyro
    from numpyro.infer import MCMC, NUTS

    def model():
        w = numpyro.sample("w", numpyro.distributions.Normal(jnp.zeros(2), 1))
        numpyro.deterministic("total", w.sum())

    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(model), num_warmup=5, num_samples=30, **options)
    with pytest.raises(uq.UQError, match="no draws yet"):
        uq.Samples(mcmc)
    mcmc.run(KEY)
    data = arviz.from_numpyro(mcmc)
    data.to_netcdf(tmp_path / "x.nc")
    for source in (mcmc, mcmc.get_samples(), data, arviz.extract(data), tmp_path / "x.nc"):
        draws = uq.Samples(source).draws
        assert draws["w"].shape == (60, 2)
        assert_allclose(draws["w"].sum(1), draws["total"])
    with pytest.warns(uq.UQWarning, match="counts chains"):
        uq.Samples(mcmc.get_samples(group_by_chain=True))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"a": [1, 2], "b": [1]}, "2 rows, but 'b' has 1"),
        ({"a": [1, np.nan]}, "nan at row 1"),
        (pd.DataFrame({"a": pd.array([1, None])}), "nan at row 1"),
        (FRAME.assign(lot="A"), "'lot' must hold numbers"),
        (FRAME.iloc[:0], "empty"),
        ({}, "empty"),
        ({"a": 1.0}, "one number"),
        ({"a": [[1], [1, 2]]}, "differ in shape"),
        (pd.DataFrame(np.eye(2)), "needs a name"),
        (np.eye(2), "named columns"),
        ("absent.nc", "Cannot read"),
    ],
)
def test_a_bad_table_is_named(source, message):
    with pytest.raises(uq.UQError, match=message):
        uq.Samples(source)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1.5,2\n2.5,\n3.5,1\n", "row 3 has no 'b'"),
        ("a,lot\n1.5,A\n2.5,B\n", "columns="),
        ("1.5\t2\n2.5\t3\n", "no names"),
        ("a,a\n1.5,2\n2.5,3\n", "more than one column"),
    ],
)
def test_a_bad_file_is_named(text, message, tmp_path):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(uq.UQError, match=message):
        uq.Samples(tmp_path / "x.csv")


def test_rows_stay_whole_and_integers_index():
    expected = FRAME.a * FRAME.b + np.array([10, 20, 30])[FRAME.k]
    samples = uq.Samples(FRAME.assign(unused=1.0))
    result = uq.propagate(lambda a, b, k: a * b + jnp.array([10, 20, 30])[k], samples, key=KEY)
    assert_allclose([result.mean, result.sd], [expected.mean(), expected.std(ddof=0)], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3, 17, 999, 1001])
def test_the_mean_is_that_of_the_rows(count):
    rows = table(count)
    result = uq.propagate(lambda b: b, uq.Samples(rows), key=KEY, num_samples=2**16)
    assert_within(result.mean, rows["b"].mean(), rows["b"].std() / 2**8 + 1e-12)


@pytest.mark.slow
def test_the_error_bar_is_the_table_s_noise_even_if_it_is_sorted():
    a = np.sort(table(4000)["a"])
    result = uq.propagate(lambda a: a, uq.Samples({"a": a}), key=KEY)
    # The error comes from 16 replicates, so its relative standard error is 1 / sqrt(30).
    assert_within(result.mean_error * np.sqrt(4000), 1, 30**-0.5)


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 4000])
def test_analyses(count):
    rows = table(count)
    inputs = uq.Inputs(uq.Samples(rows), c=uq.epistemic(uq.Normal(0, 1)))
    indices = uq.sobol(lambda b, c: b + c, inputs, key=KEY)
    share = rows["b"].var() / (rows["b"].var() + 1)
    assert_within(indices.total["a+b"], share, indices.total_error["a+b"])
    result = uq.reliability(lambda a, c: 4 - a - c, inputs, key=KEY, num_outer=0)
    assert_within(result.probability, stats.norm.sf(4 - rows["a"]).mean(), result.error)
    box = uq.pbox(lambda b, c: b + c, inputs.replace(c=uq.Interval(0, 1)), key=KEY, num_inner=4096)
    assert_within(np.array(box.mean()), rows["b"].mean() + np.arange(2), rows["b"].std() / 64)
    with pytest.raises(uq.UQError, match="smooth inputs"):
        uq.reliability(lambda a, c: 4 - a - c, inputs, key=KEY, method=uq.FORM())


@pytest.mark.slow
def test_as_a_prior_its_rows_are_reweighted():
    rows, y = table(2000), np.array([0.8, 1.2])
    posterior = uq.calibrate(lambda a: a, uq.Samples(rows, epistemic=True), y=y, noise=1.0, key=KEY)
    weights = stats.norm.pdf(y[:, None], rows["a"]).prod(0)
    for name in "ab":
        exact = np.average(rows[name], weights=weights)
        assert_within(posterior.mean[name], exact, posterior.mean_error[name])
    with pytest.warns(uq.UQWarning) as caught:
        uq.calibrate(lambda a: a, uq.Samples(rows), y=y + 2, noise=0.2, key=KEY)
    assert any("rows of the prior's draws" in str(each.message) for each in caught)


@pytest.mark.slow
def test_reliability_warns_where_a_table_has_too_few_rows():
    inputs = uq.Inputs(uq.Samples({"a": np.linspace(0, 1, 50)}), b=uq.Normal(0, 1))
    options = {"key": KEY, "method": uq.MonteCarlo(2**14)}
    with pytest.warns(uq.UQWarning, match="has 50 rows"):
        result = uq.reliability(lambda a, b: 0.99 - a + 1e-6 * b, inputs, **options)
    assert "under about 0.06" in result.warnings[0]
    assert uq.reliability(lambda a, b: 2 - b + 0.1 * a, inputs, **options).ok
