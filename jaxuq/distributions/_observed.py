"""What analyses may ask of observations, without knowing how they are fitted."""

import abc

import equinox as eqx
import numpy as np


class Observed(eqx.Module):
    """Observations of one quantity, each of which may be a point or an interval."""

    @property
    @abc.abstractmethod
    def ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The low end, the high end and the count of everything that was seen at least once."""
