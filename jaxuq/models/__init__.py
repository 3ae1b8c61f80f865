"""What a model is: a function of one sample, which may bring coordinates of its own."""

from ._model import Arguments, FunctionModel, Model, ModelWrapper, TracedModel, as_model, taken_by

__all__ = [
    "Arguments",
    "FunctionModel",
    "Model",
    "ModelWrapper",
    "TracedModel",
    "as_model",
    "taken_by",
]
