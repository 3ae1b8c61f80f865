import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq

CASES = [
    ("unif", [-1, 2]),
    ("logunif", [0.1, 20]),
    ("norm", [3, 0.5]),
    ("lognorm", [1, 0.3]),
    ("truncnorm", [0, 2, 1.5, 1]),
    ("triang", [1, 5, 0.25]),
    ("weibull", [2, 3, 1]),
]
LINES = "# name low high group dist\nload 0 1.5 loads unif\nwind 2 0.5 loads norm\nE 1 2 NA unif\n"


@pytest.mark.slow
def test_every_distribution_has_salibs_quantiles():
    from SALib.util import scale_samples

    dists, bounds = map(list, zip(*CASES, strict=True))
    problem = {"num_vars": len(CASES), "names": dists, "dists": dists, "bounds": bounds}
    inputs, by = uq.io.read_salib(problem)
    levels = np.array([0.01, 0.4, 0.95])
    theirs = scale_samples(np.tile(levels[:, None], len(CASES)), problem)
    assert_allclose([inputs[name].ppf(levels) for name in dists], theirs.T, rtol=1e-10)
    assert by == "input"


@pytest.mark.parametrize(
    "text",
    [
        LINES,
        LINES.replace(" ", ","),
        LINES.replace(" ", "\t"),
        LINES.replace(" ", ";").replace(".", ","),
    ],
)
def test_parameter_files(tmp_path, text):
    (tmp_path / "params.txt").write_text(text)
    inputs, by = uq.io.read_salib(tmp_path / "params.txt")
    assert by == {"loads": ["load", "wind"], "E": ["E"]}
    assert repr(inputs) == repr(
        uq.Inputs(load=uq.Uniform(0, 1.5), wind=uq.Normal(2, 0.5), E=uq.Uniform(1, 2))
    )


def test_a_file_reads_as_it_does_in_salib(tmp_path):
    from SALib.util import read_param_file

    (tmp_path / "params.txt").write_text(LINES.partition("\n")[2])
    ours, theirs = map(
        uq.io.read_salib, (tmp_path / "params.txt", read_param_file(tmp_path / "params.txt"))
    )
    assert repr(ours) == repr(theirs)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a 0 1\nb 0\n", "row 2 is not a name and two numbers"),
        ("a 0 1 norm\n", "fourth column is the group"),
        ("a 0 1 NA normal\n", "Did you mean 'norm'"),
        ("a 0 1 NA truncnorm\n", "low, high, mean, sd"),
        ("a 1 3 NA triang\n", "share from 0 to 1"),
        ("a 2 1\n", "a: .*low"),
        ("a 0 1\na 0 2\n", "twice"),
        ("", "No parameter"),
    ],
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "params.txt").write_text(text)
    with pytest.raises(uq.UQError, match=message):
        uq.io.read_salib(tmp_path / "params.txt")


def test_groups_that_are_spelt_nearly_alike_get_a_warning():
    problem = {"names": ["a", "b"], "bounds": [[0, 1]] * 2, "groups": ["loads", "Loads"]}
    with pytest.warns(uq.UQWarning, match="'loads' and 'Loads' are two groups"):
        uq.io.read_salib(problem)


def test_lists_of_a_problem_must_be_equally_long():
    with pytest.raises(uq.UQError, match="2 names, but bounds counts 1"):
        uq.io.read_salib({"names": ["a", "b"], "bounds": [[0, 1]]})


def test_a_misspelt_key_is_not_ignored():
    with pytest.raises(uq.UQError, match="Did you mean 'dists'"):
        uq.io.read_salib({"names": ["a"], "bounds": [[1, 5]], "dist": ["norm"]})


def test_a_row_of_totals_is_no_input(tmp_path):
    (tmp_path / "problem.txt").write_text("a,0,1\nb,2,3\nTotal,2,4\n")
    with pytest.raises(uq.UQError, match="row 3 holds the sum"):
        uq.io.read_salib(tmp_path / "problem.txt")


def test_a_problem_given_as_inputs_says_how_to_unpack_it():
    problem = uq.io.read_salib({"names": ["a"], "bounds": [[0, 1]]})
    with pytest.raises(uq.UQError, match=r"Pass its \.inputs"):
        uq.Inputs(problem)


@pytest.mark.parametrize("padding", [0, 1, None, np.nan])
def test_empty_groups_and_padded_bounds_are_accepted(padding):
    problem = {"names": ["a", "b"], "dists": ["unif", "triang"], "groups": []}
    inputs, by = uq.io.read_salib(problem | {"bounds": [[1, 2, padding], [0, 4, 0.5]]})
    assert repr(inputs) == repr(uq.Inputs(a=uq.Uniform(1, 2), b=uq.Triangular(0, 2, 4)))
    assert by == "input"


def test_a_third_number_that_no_distribution_takes_is_refused():
    with pytest.raises(uq.UQError, match="low, high"):
        uq.io.read_salib({"names": ["a"], "bounds": [[0, 4, 0.5]]})
