"""Bayesian networks: static, learned, hierarchical and dynamic."""

from ._network import Network
from ._reduce import Reduction
from ._tables import ConditionalTable
from ._wiring import Node
from .dynamic import (
    ClosedLoop,
    DynamicNetwork,
    Filtered,
    FilterState,
    Histories,
    Link,
    RemainingLife,
    Track,
    learn_dynamic_network,
)
from .learning import (
    IndependenceTest,
    LearnedNetwork,
    independence_test,
    join_networks,
    learn_network,
)
from .updating import NetworkPosterior

__all__ = [
    "ClosedLoop",
    "ConditionalTable",
    "DynamicNetwork",
    "FilterState",
    "Filtered",
    "Histories",
    "IndependenceTest",
    "LearnedNetwork",
    "Link",
    "Network",
    "NetworkPosterior",
    "Node",
    "Reduction",
    "RemainingLife",
    "Track",
    "independence_test",
    "join_networks",
    "learn_dynamic_network",
    "learn_network",
]
