"""Plans that draw samples, and designs that describe a sample already drawn."""

from .adaptive import AdaptiveCluster, AdaptiveDesign, find_networks
from .design import Design, SurveyDesign
from .plans import Draw, RaoHartleyCochran, SimpleRandom, Stratified, TwoStagePPS, TwoStageRHC

__all__ = [
    "AdaptiveCluster",
    "AdaptiveDesign",
    "Design",
    "Draw",
    "RaoHartleyCochran",
    "SimpleRandom",
    "Stratified",
    "SurveyDesign",
    "TwoStagePPS",
    "TwoStageRHC",
    "find_networks",
]
