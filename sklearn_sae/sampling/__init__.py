"""Plans that draw samples, and designs that describe a sample already drawn."""

from .adaptive import AdaptiveCluster, AdaptiveDesign, find_networks
from .base import Design
from .design import SurveyDesign
from .plans import Draw, RaoHartleyCochran, SimpleRandom, Stratified, TwoStagePPS, TwoStageRHC
from .replicates import ReplicateDesign

__all__ = [
    "AdaptiveCluster",
    "AdaptiveDesign",
    "Design",
    "Draw",
    "RaoHartleyCochran",
    "ReplicateDesign",
    "SimpleRandom",
    "Stratified",
    "SurveyDesign",
    "TwoStagePPS",
    "TwoStageRHC",
    "find_networks",
]
