"""Learning a network's arcs and distributions from a table, on the host."""

from ._independence import IndependenceTest, independence_test
from ._learn import LearnedNetwork, join_networks, learn_network

__all__ = [
    "IndependenceTest",
    "LearnedNetwork",
    "independence_test",
    "join_networks",
    "learn_network",
]
