import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxuq.runtime import map_batches


@given(st.integers(1, 40), st.integers(1, 12))
def test_batches_have_one_size_and_need_each_row_once(count, size):
    values, batches = np.arange(count) * 1.5, []

    def squares(batch):
        batches.append(batch)
        return {"square": values[batch.rows] ** 2}

    np.testing.assert_array_equal(map_batches(squares, count, size)["square"], values**2)
    assert {len(batch.rows) for batch in batches} == {size}
    assert [row for batch in batches for row in batch.rows[batch.needed]] == list(range(count))
