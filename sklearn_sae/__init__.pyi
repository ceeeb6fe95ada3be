from . import datasets as datasets
from . import diagnostics as diagnostics
from . import effects as effects
from . import exceptions as exceptions
from . import feature_selection as feature_selection
from . import metrics as metrics
from . import model_selection as model_selection
from . import plotting as plotting
from . import reporting as reporting
from . import sampling as sampling
from .benchmarking.constrained_likelihood import MLCBenchmark as MLCBenchmark
from .benchmarking.pfeffermann_barnard import (
    PfeffermannBarnardBenchmark as PfeffermannBarnardBenchmark,
)
from .benchmarking.psw import PSWBenchmark as PSWBenchmark
from .benchmarking.raking import RakingBenchmark as RakingBenchmark
from .benchmarking.ratio import RatioBenchmark as RatioBenchmark
from .benchmarking.variance_weighted import VarianceWeightedBenchmark as VarianceWeightedBenchmark
from .exceptions import SmallAreaWarning as SmallAreaWarning
from .frames.frame import DomainFrame as DomainFrame
from .models.area_level.count_ebp import CountEBP as CountEBP
from .models.area_level.empirical_bayes import EmpiricalBayes as EmpiricalBayes
from .models.area_level.fay_herriot import FayHerriot as FayHerriot
from .models.area_level.multivariate_fay_herriot import (
    MultivariateFayHerriot as MultivariateFayHerriot,
)
from .models.area_level.robust_fay_herriot import RobustFayHerriot as RobustFayHerriot
from .models.cells.generalized_direct import GeneralizedDirect as GeneralizedDirect
from .models.cells.generalized_expansion import GeneralizedExpansion as GeneralizedExpansion
from .models.cells.generalized_synthetic import GeneralizedSynthetic as GeneralizedSynthetic
from .models.cells.simple_bayes import SimpleBayes as SimpleBayes
from .models.cells.synthetic import Synthetic as Synthetic
from .models.design_based.direct import Direct as Direct
from .models.design_based.greg import GREG as GREG
from .models.generalized.glmm import GLMM as GLMM
from .models.generalized.two_part import TwoPart as TwoPart
from .models.poverty.ebp import EBP as EBP
from .models.space_time.kalman_filter import KalmanFilter as KalmanFilter
from .models.space_time.rao_yu import RaoYu as RaoYu
from .models.space_time.spatial_fay_herriot import SpatialFayHerriot as SpatialFayHerriot
from .models.unit_level.bayes_predictor import BayesPredictor as BayesPredictor
from .models.unit_level.classifier import MixedEffectsClassifier as MixedEffectsClassifier
from .models.unit_level.eblup import EBLUP as EBLUP
from .models.unit_level.logistic_ebp import LogisticEBP as LogisticEBP
from .models.unit_level.mixed_effects import MixedEffectsRegressor as MixedEffectsRegressor
from .models.unit_level.robust_eblup import RobustEBLUP as RobustEBLUP
from .pipeline import make_pipeline as make_pipeline
from .reporting._build import report as report
from .transforms.back_transform import BackTransform as BackTransform
from .transforms.box_cox import BoxCoxTransform as BoxCoxTransform
from .transforms.domain_means import DomainMeans as DomainMeans
from .transforms.log import LogTransform as LogTransform
from .uncertainty.derived import change as change
from .uncertainty.derived import derive as derive
from .uncertainty.joint import draw_estimates as draw_estimates
from .uncertainty.joint import exceedance as exceedance
from .uncertainty.joint import ranks as ranks
from .uncertainty.table import error_covariance as error_covariance
from .uncertainty.table import estimate as estimate

__version__: str
