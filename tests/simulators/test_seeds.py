"""A program on the host gets an integer seed for a random key."""

import jax
import numpy as np

import jaxuq as uq
from jaxuq.io import read_design, write_design

KEY = jax.random.key(0)
INPUTS = {"x": uq.Normal(0, 1), "seed": uq.RandomKey()}


def noisy(x, seed):
    assert isinstance(seed, int | np.integer)
    assert 0 < seed < 2**31
    return x + np.random.default_rng(seed).normal()


def test_one_key_is_one_seed_however_the_simulator_is_called(tmp_path):
    box = uq.BlackBox(noisy, store=tmp_path / "runs")
    x = uq.space_filling(INPUTS, key=KEY, num_samples=8)
    y = uq.evaluate(box, x)
    assert np.array_equal(uq.evaluate(lambda x, seed: box(x, seed), x), y)
    assert box(x["x"][0], jax.random.wrap_key_data(x["seed"][0])) == y[0]
    assert box.num_runs == 8
    stored, outputs = box.stored_runs()
    assert list(map(noisy, stored["x"], stored["seed"].astype(int))) == list(outputs)


def test_a_design_has_one_column_of_seeds(tmp_path):
    design = uq.sobol_design(INPUTS, key=KEY, num_samples=1024)
    write_design(design, tmp_path / "design.csv")
    read = read_design(tmp_path / "design.csv")
    assert np.array_equal(read.x["seed"], design.x["seed"])
    indices = read.analyze(list(map(noisy, design.x["x"], design.x["seed"])))
    assert abs(indices.first["seed"] - 0.5) < 4 * indices.first_error["seed"]
