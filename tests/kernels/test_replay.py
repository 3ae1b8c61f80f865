"""Replaying equations that only a transformation makes."""

import jax
import jax.numpy as jnp

import jaxuq as uq


def test_the_lanes_of_a_mapped_while_loop_stop_one_by_one():
    def doubled(start):
        return jax.lax.while_loop(lambda x: x < 10, lambda x: 2 * x, start)

    table = uq.sweep(lambda x: jax.vmap(doubled)(x * jnp.array([1, 3, 11])), {"x": [1.0, 5.0]})
    assert table.why_one_by_one is None
    assert table["value"].tolist() == [[16, 12, 11], [10, 15, 55]]
