"""Bayesian networks: static, learned, hierarchical and dynamic."""

from ._network import Network
from ._reduce import Reduction
from ._tables import ConditionalTable
from ._wiring import Node
from .learning import (
    IndependenceTest,
    LearnedNetwork,
    independence_test,
    join_networks,
    learn_network,
)
from .updating import NetworkPosterior

__all__ = [
    "ConditionalTable",
    "IndependenceTest",
    "LearnedNetwork",
    "Network",
    "NetworkPosterior",
    "Node",
    "Reduction",
    "independence_test",
    "join_networks",
    "learn_network",
]
