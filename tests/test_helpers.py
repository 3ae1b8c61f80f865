import numpy as np
import pytest

from tests.helpers import assert_within


@pytest.mark.parametrize("error", [np.inf, np.nan, 1.0, [0.01, np.inf], 1e-9])
def test_an_error_that_is_useless_or_too_small_fails_a_check(error):
    with pytest.raises(AssertionError):
        assert_within(2.01, 2, error)
