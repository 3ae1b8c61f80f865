from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)


def assert_within(estimate, exact, error, *, errors=4.5, scale=None):
    """Within so many standard errors. With 16 replicates, 4.5 fails one true claim in 2,400.

    That reach must be less than `scale`, or the check would show nothing. By default that is the
    greatest exact value, or 1 if all are zero.
    """
    reach, scale = errors * np.asarray(error), scale or np.max(np.abs(exact)) or 1
    assert np.all(reach < scale), f"an error of {error} shows nothing of {exact}"
    assert np.all(np.abs(np.asarray(estimate) - exact) <= reach), (
        f"{estimate} != {exact} +/- {error}"
    )


def assert_covers(hits, *, least=0.95, most=0.95):
    """The share of intervals that hold the truth, within 3.5 binomial standard errors."""
    share, reach = np.mean(hits), 3.5 * np.sqrt(0.95 * 0.05 / len(hits))
    assert least - reach <= share <= most + reach, f"coverage is {share:.3f}"


def identity(x):
    return x


def assert_same(first, second):
    """The same classes and static fields, and the same leaves to the last bit."""
    leaves, structures = zip(*map(jax.tree.flatten, (first, second)), strict=True)
    assert structures[0] == structures[1]
    for x, y in zip(*leaves, strict=True):
        assert type(x) is type(y)
        if jax.dtypes.issubdtype(getattr(x, "dtype", float), jax.dtypes.prng_key):
            x, y = jax.random.key_data(x), jax.random.key_data(y)
        np.testing.assert_array_equal(x, y, strict=True)


def assert_tabulates(value):
    """It shows in a notebook, and makes a frame of plain cells, unless it is a batch."""
    if (markup := value._repr_html_()) is not None:
        assert ElementTree.fromstring(markup).find("*") is not None
        frame = value.to_pandas()
        assert frame.size
        assert frame.index.is_unique
        assert frame.map(lambda cell: cell is None or np.isscalar(cell)).all(axis=None)
