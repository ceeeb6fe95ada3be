"""Choose a model's features from many candidates."""

from .collinear import DropCollinear
from .lasso import LassoSelection
from .stepwise import StepwiseSelection

__all__ = ["DropCollinear", "LassoSelection", "StepwiseSelection"]
