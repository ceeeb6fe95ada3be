"""The only classes that a file can name. A name is part of the format, so it never changes."""

from sklearn import compose, impute, pipeline, preprocessing

from ..benchmarking.constrained_likelihood import MLCBenchmark
from ..benchmarking.pfeffermann_barnard import PfeffermannBarnardBenchmark
from ..benchmarking.psw import PSWBenchmark
from ..benchmarking.raking import RakingBenchmark
from ..benchmarking.ratio import RatioBenchmark
from ..benchmarking.variance_weighted import VarianceWeightedBenchmark
from ..carriers.sample import Sample
from ..indicators import definitions
from ..indicators.lines import PovertyLine
from ..inputs.encoding import Encoder
from ..inputs.features import Features
from ..inputs.periods import Timeline, _Code
from ..inputs.redundancy import Implied
from ..mixed import families, parameters, terms
from ..mixed.fit import Fit
from ..mixed.inference import Nodes
from ..mixed.system import Evidence
from ..models._census.packed import Linear
from ..models._common.effects import Effects, Shrinkage
from ..models._common.error_shape import ErrorShape
from ..models._common.matching import Matched
from ..models._common.regression_basis import RegressionBasis
from ..models._common.summary import Summary
from ..models._nested_error import design, statistics
from ..models._nested_error.fit import NestedErrorFit
from ..models._nested_error.two_level import TwoLevelFit
from ..models.area_level._fay_herriot_fit import FayHerriotFit
from ..models.area_level.fay_herriot import FayHerriot
from ..models.generalized import _rescaling, effects
from ..models.unit_level._logistic_fit import LogisticFit
from ..pipeline import SurveyPipeline
from ..predictive import outcomes, predictor
from ..scales import Arcsine, BoxCox, Logit, Scale
from ..transforms.box_cox import BoxCoxTransform
from ..transforms.log import LogTransform
from . import linear, logistic, posterior
from .survey import SurveyTotals

STEPS: dict[str, type] = {
    "GLMM": posterior.GLMM,
    "TwoPart": posterior.TwoPart,
    "MixedEffectsClassifier": posterior.MixedEffectsClassifier,
    "EBLUP": linear.EBLUP,
    "EBP": linear.EBP,
    "LogisticEBP": logistic.LogisticEBP,
    "FayHerriot": FayHerriot,
    "BackTransform": linear.BackTransform,
    "LogTransform": LogTransform,
    "BoxCoxTransform": BoxCoxTransform,
    "RatioBenchmark": RatioBenchmark,
    "RakingBenchmark": RakingBenchmark,
    "VarianceWeightedBenchmark": VarianceWeightedBenchmark,
    "PfeffermannBarnardBenchmark": PfeffermannBarnardBenchmark,
    "PSWBenchmark": PSWBenchmark,
    "MLCBenchmark": MLCBenchmark,
}

SCIKIT_LEARN: dict[str, type] = {
    "sklearn.Pipeline": pipeline.Pipeline,
    "sklearn.ColumnTransformer": compose.ColumnTransformer,
    "sklearn.make_column_selector": compose.make_column_selector,
    "sklearn.FunctionTransformer": preprocessing.FunctionTransformer,  # for "passthrough"
    "sklearn.StandardScaler": preprocessing.StandardScaler,
    "sklearn.MinMaxScaler": preprocessing.MinMaxScaler,
    "sklearn.MaxAbsScaler": preprocessing.MaxAbsScaler,
    "sklearn.RobustScaler": preprocessing.RobustScaler,
    "sklearn.OneHotEncoder": preprocessing.OneHotEncoder,
    "sklearn.OrdinalEncoder": preprocessing.OrdinalEncoder,
    "sklearn.PolynomialFeatures": preprocessing.PolynomialFeatures,
    "sklearn.SimpleImputer": impute.SimpleImputer,
}

_PARTS: dict[str, type] = {
    "SurveyPipeline": SurveyPipeline,
    "SurveyTotals": SurveyTotals,
    "Summary": Summary,
    "Features": Features,
    "Encoder": Encoder,
    "Implied": Implied,
    "Timeline": Timeline,
    "PeriodCode": _Code,
    "DirectEstimates": Sample,
    "scale.Identity": Scale,
    "scale.BoxCox": BoxCox,
    "scale.Arcsine": Arcsine,
    "scale.Logit": Logit,
    "area.FayHerriotFit": FayHerriotFit,
    "logistic.Fit": LogisticFit,
    "family.Normal": families.Normal,
    "family.Binomial": families.Binomial,
    "family.Poisson": families.Poisson,
    "family.NegativeBinomial": families.NegativeBinomial,
    "family.Gamma": families.Gamma,
    "family.Tweedie": families.Tweedie,
    "effect.Levels": effects.Levels,
    "effect.Domains": effects.Domains,
    "effect.Clusters": effects.Clusters,
    "effect.Slope": effects.Slope,
    "effect.Smooth": effects.Smooth,
    "effect.Spatial": effects.Spatial,
    "effect.Time": effects.Time,
    "term.Independent": terms.Term,
    "term.Coefficients": terms.Coefficients,
    "term.Sized": terms.Sized,
    "term.Neighbouring": terms.Neighbouring,
    "term.Autoregressive": terms.Autoregressive,
    "parameter.Variance": parameters.Variance,
    "parameter.Correlation": parameters.Correlation,
    "parameter.Share": parameters.Share,
    "mixed.Fit": Fit,
    "mixed.Evidence": Evidence,
    "mixed.Nodes": Nodes,
    "mixed.Predictor": predictor.Predictor,
    "mixed.Layout": predictor.Layout,
    "mixed.LearntEffect": predictor.LearntEffect,
    "mixed.Basis": RegressionBasis,
    "mixed.Unskewed": _rescaling.Unskewed,
    "mixed.Tempered": _rescaling.Tempered,
    "mixed.Composed": _rescaling.Composed,
    "outcome.Single": outcomes.Outcome,
    "outcome.Hurdle": outcomes.Hurdle,
    "outcome.Classes": outcomes.Classes,
    "linear.OneLevelFit": NestedErrorFit,
    "linear.TwoLevelFit": TwoLevelFit,
    "linear.Regressors": design.Regressors,
    "linear.WeightedMoments": design.WeightedMoments,
    "linear.Response": design.Response,
    "linear.ClusterStatistics": statistics.ClusterStatistics,
    "linear.Solution": statistics.Solution,
    "linear.Shrinkage": Shrinkage,
    "linear.Effects": Effects,
    "linear.FixedPart": Linear,
    "linear.ErrorShape": ErrorShape,
    "linear.Matched": Matched,
    "indicator.Line": PovertyLine,
    "indicator.Mean": definitions.Mean,
    "indicator.Poverty": definitions.Poverty,
    "indicator.Quantile": definitions.Quantile,
    "indicator.Gini": definitions.Gini,
    "indicator.QuintileShare": definitions.QuintileShare,
}

CLASSES = STEPS | SCIKIT_LEARN | _PARTS
# A step that is loaded as a subclass is saved from the class that users fit.
NAMES: dict[type, str] = {
    vars(kind).get("_fitted_as", kind): name for name, kind in CLASSES.items()
}
