import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from tests.distributions.cases import CONTINUOUS


def test_every_coordinate_has_its_labels():
    inputs = uq.Inputs(
        b=stats.norm(3.5, 0.02),
        h=uq.Normal(uq.epistemic(uq.Normal(1.5, 0.01)), uq.Interval(0.01, 0.02)),
        lot=uq.Normal(uq.Normal(0, 1), 1),
        L=uq.epistemic(uq.Normal(15, 0.3)),
        P=uq.Interval([1, 2], [3, 4]),
        fixed=7,
    )
    assert [(b.label, b.kind, b.size, b.is_interval) for b in inputs.blocks] == [
        ("b.variability", "aleatory", 1, False),
        ("h.variability", "aleatory", 1, False),
        ("h.parameters", "epistemic", 1, False),
        ("h.parameters", "epistemic", 1, True),
        ("lot.variability", "aleatory", 1, False),
        ("lot.variability", "aleatory", 1, False),
        ("L.value", "epistemic", 1, False),
        ("P.value", "epistemic", 2, True),
    ]


def test_any_parameter_of_any_family_may_be_uncertain():
    for distribution, _ in CONTINUOUS.values():
        for name, value in distribution.parameters.items():
            parameters = {**distribution.parameters, name: uq.epistemic(uq.Normal(value, 1e-6))}
            assert uq.Inputs(x=type(distribution)(**parameters)).num_coordinates == 2
    chance = uq.Interval(0.1, 0.2)
    inputs = uq.Inputs(
        a=uq.Bernoulli(chance),
        b=uq.Integer(0, uq.epistemic(uq.Integer(3, 5))),
        c=uq.Truncated(uq.Normal(0, 1), chance),
        d=uq.Categorical([chance, 0.8]),
    )
    assert inputs.num_coordinates == 8


def test_replace_changes_a_copy():
    inputs = uq.Inputs({"a": 1, "b": uq.Normal(0, 1)})
    assert (inputs.replace(a=2)["a"], inputs["a"], list(inputs)) == (2, 1, ["a", "b"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: uq.Inputs(x=(1, 2)), "'x'.*Interval"),
        (lambda: uq.Inputs(x="big"), "'x'.*number"),
        (lambda: uq.Inputs(x=np.nan), "'x'.*NaN"),
        (lambda: uq.Inputs(x=uq.Normal), "'x'.*no parameters"),
        (lambda: uq.Inputs(x=uq.Normal(0, uq.Interval(-1, 1))), "'x'.*sd must be positive"),
        (lambda: uq.Inputs({"x": 1}, x=2), "twice"),
        (lambda: uq.Inputs(load=1).replace(lod=2), "Did you mean 'load'"),
        (lambda: uq.Interval(2, 1), "low must not be greater"),
        (lambda: uq.Interval(0, np.inf), "finite"),
    ],
)
def test_mistakes_name_the_input(build, message):
    with pytest.raises(uq.UQError, match=message):
        build()


def test_a_vague_gamma_with_no_data_warns():
    with pytest.warns(uq.UQWarning, match="degenerate"):
        uq.Inputs(L=uq.Normal(15, uq.epistemic(uq.Gamma(shape=1e-4, rate=1e-4))))
