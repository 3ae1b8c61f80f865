"""Messages sent as packets, each of which may be lost."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...distributions import as_number
from ...errors import UQError, check_count
from ...models import Arguments, Model
from ...results import Printable, Summary, jsonable
from ...runtime import is_concrete
from .._network import Network
from .._tables import ConditionalTable

_MAX_PACKETS = 256


def as_chance(value: Any, what: str) -> Any:
    chance = as_number(value, what)
    if chance.shape or (is_concrete(chance) and not 0 <= chance <= 1):
        raise UQError(f"{what} must be one probability from 0 to 1, but got {value!r}.")
    return chance


class Link(Printable):
    """A message that arrives if `num_needed` of its `num_packets` do. Losses follow a Markov chain.

    Args:
        success: the probability that the first packet arrives.
        after_success: that of a packet after one that arrived. By default `success`.
        after_failure: that of a packet after one that was lost. By default `success`.
        reply: makes the link synchronous: a packet counts only if its reply arrives too, which
            has this probability.
    """

    success: Any
    """The probability that the first packet arrives."""
    after_success: Any
    """That of a packet after one that arrived."""
    after_failure: Any
    """That of a packet after one that was lost."""
    reply: Any
    """That of each reply; None if the link needs none."""
    num_needed: int = eqx.field(static=True)
    """The packets that must arrive."""
    num_packets: int = eqx.field(static=True)
    """The packets that are sent."""

    def __init__(
        self,
        success: Any,
        *,
        num_needed: int = 1,
        num_packets: int = 1,
        after_success: Any = None,
        after_failure: Any = None,
        reply: Any = None,
    ) -> None:
        self.num_packets = check_count("num_packets", num_packets, _MAX_PACKETS)
        self.num_needed = check_count("num_needed", num_needed, self.num_packets)
        self.success = as_chance(success, "success")
        self.after_success = as_chance(
            success if after_success is None else after_success, "after_success"
        )
        self.after_failure = as_chance(
            success if after_failure is None else after_failure, "after_failure"
        )
        self.reply = None if reply is None else as_chance(reply, "reply")

    def _chances(self) -> list[Any]:
        reply = 1 if self.reply is None else self.reply
        return [chance * reply for chance in (self.success, self.after_success, self.after_failure)]

    def _by_count(self) -> Any:
        """The probability of each number of arrivals, by recursion on it and the last packet."""
        xp: Any = np if is_concrete(self) else jnp
        (first, good, bad), counts = self._chances(), np.arange(self.num_packets + 1)
        arrived, lost = first * (counts == 1), (1 - first) * (counts == 0)
        for _ in range(self.num_packets - 1):
            arrived, lost = (
                xp.roll(arrived * good + lost * bad, 1),
                arrived * (1 - good) + lost * (1 - bad),
            )
        return arrived + lost

    @property
    def probability(self) -> Any:
        """The probability that the message arrives. It may depend on other nodes."""
        return self._by_count()[self.num_needed :].sum().clip(0, 1)

    @property
    def failure_probability(self) -> Any:
        """The probability that it is lost, accurate also when that is rare."""
        return self._by_count()[: self.num_needed].sum()

    def network(self) -> Network:
        """The lower level: "lost_1" and so on for the packets, and "delivered" for the message."""
        first, good, bad = ([p, 1 - p] for p in self._chances())
        nodes: dict[str, Any] = {"lost_1": ConditionalTable(first)}
        for k in range(1, self.num_packets):
            nodes[f"lost_{k + 1}"] = ConditionalTable([good, bad], [f"lost_{k}"])
        return Network(nodes, delivered=Delivered(tuple(nodes), self.num_packets - self.num_needed))

    def _summary(self) -> Summary:
        kind = "Asynchronous" if self.reply is None else "Synchronous"
        return [
            f"{kind} link, {self.num_needed} of {self.num_packets} packets: {self.probability:.6g}"
        ]

    def to_dict(self) -> dict[str, Any]:
        names = "success after_success after_failure reply num_needed num_packets probability"
        return jsonable({name: getattr(self, name) for name in names.split()})


class Delivered(Model):
    """Whether no more than `spare` packets were lost."""

    packets: tuple[str, ...] = eqx.field(static=True)
    spare: int = eqx.field(static=True)

    @property
    def arguments(self) -> Arguments:
        return Arguments(self.packets)

    def evaluate(self, values: Any, needed: Any) -> Any:
        return sum(values[name] for name in self.packets) <= self.spare
