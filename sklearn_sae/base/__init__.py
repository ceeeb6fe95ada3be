"""Base classes. They own validation, labels and carriers, so a step can read like its formula."""

from .adjustment import Adjustment
from .chain import refit_chain, run_chain
from .model import Model
from .predictor import Predictor
from .step import Step
from .transform import Transform

__all__ = ["Adjustment", "Model", "Predictor", "Step", "Transform", "refit_chain", "run_chain"]
