"""Updating a static network with evidence."""

from ._infer import infer
from ._posterior import NetworkPosterior

__all__ = ["NetworkPosterior", "infer"]
