"""A quantity that has named values of its own, such as the nodes of a network."""

import abc

from ..distributions import Uncertain


class Joint(Uncertain):
    """`realize` gives a list with one value for each name. A model may take any few of them."""

    @property
    @abc.abstractmethod
    def integer_flags(self) -> tuple[bool, ...]:
        """For each value, whether it is a whole number."""

    @property
    def is_costly(self) -> bool:
        """Whether each point takes a real run of a simulator."""
        return False

    @property
    def num_rows(self) -> int | None:
        """How many different values it has, if it is a table of them."""
        return None

    def _current(self) -> "Joint":
        """As it would be if it were made now, from functions that may have been edited."""
        return self
