"""A stochastic model in a study file."""

import pytest

import jaxuq as uq
from jaxuq.study import check_study, run_study
from tests.browser import opened
from tests.helpers import assert_within

MODEL = """
import jax

def stress(load, noise):
    return 3 * load + jax.random.normal(noise)
"""
STUDY = """
model.function = "model.py:stress"
inputs.load = { dist = "uniform", low = 1, high = 3 }
inputs.noise = { random_key = true }
propagate.num_samples = 1024
sobol.num_samples = 4096
"""


def written(folder, text):
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.mark.slow
def test_a_key_adds_its_variance(tmp_path):
    results = run_study(written(tmp_path, STUDY))
    output, indices = results.analyses["propagate"], results.analyses["sobol"]
    assert_within(output.sd, 2, output.sd_error)
    assert_within(indices.total["noise"], 1 / 4, indices.total_error["noise"])
    assert "noise" in opened(results.write(tmp_path / "out"))


@pytest.mark.parametrize(
    ("entry", "message"),
    [("7", "random_key: should be true"), ("true, epistemic = true", "epistemic: a random key")],
)
def test_a_key_takes_no_options(tmp_path, entry, message):
    with pytest.raises(uq.UQError, match=message):
        check_study(written(tmp_path, STUDY.replace("true", entry)))
