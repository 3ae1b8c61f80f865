"""A base for the Equinox modules that every analysis touches many times."""

import equinox as eqx


class PlainModule(eqx.Module):
    """Its methods are Python's own bound methods, and not trees.

    Equinox would build a module for each call of one, which costs more than most of them do.
    """

    __getattribute__ = object.__getattribute__
