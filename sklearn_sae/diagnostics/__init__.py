"""Check a fitted model and its estimates."""

from .against_direct import bias_regression, goodness_of_fit, interval_overlap
from .against_frame import survey_versus_frame
from .assumptions import misfit, normality, residuals, shrinkage
from .deletion import influence
from .publication import publishable

__all__ = [
    "bias_regression",
    "goodness_of_fit",
    "influence",
    "interval_overlap",
    "misfit",
    "normality",
    "publishable",
    "residuals",
    "shrinkage",
    "survey_versus_frame",
]
