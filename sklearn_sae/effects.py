"""Effects for ``GLMM``, ``TwoPart`` and ``MixedEffectsClassifier``, beyond a column's levels."""

from .models.generalized.effects import Slope, Smooth, Spatial, Time
from .predictive.predictor import Effect

__all__ = ["Effect", "Slope", "Smooth", "Spatial", "Time"]
