"""Updating a static network with evidence."""

from ._evidence import read_evidence
from ._infer import infer
from ._posterior import NetworkPosterior

__all__ = ["NetworkPosterior", "infer", "read_evidence"]
