"""What a fitted mixed model borrows, and whether its assumptions hold."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._arrays import FloatArray
from ..base import Model
from ..base.capabilities import HasOwnResiduals, offered
from ..carriers.estimates import Estimates
from ..exceptions import collect_warnings
from ..models._common.capabilities import HasUnitModel
from ..models._common.summary import above_zero
from ..models.area_level.empirical_bayes import EmpiricalBayes
from ..pipeline import _leaves
from ..uncertainty.misfit import find_misfit

# Shapiro-Wilk p-values are calibrated up to here.
_MOST_FOR_SHAPIRO = 5000


class Residuals(NamedTuple):
    """The result of :func:`residuals`."""

    unit: pd.DataFrame | None
    domain: pd.DataFrame

    def __repr__(self) -> str:
        levels = {k: table["residual"] for k, table in self._asdict().items() if table is not None}
        table = pd.DataFrame(
            {level: values.agg(["mean", "std", "min", "max"]) for level, values in levels.items()}
        ).T.round(2)
        table.insert(0, "count", [len(values) for values in levels.values()])
        return f"Standardised residuals, in the tables {' and '.join(levels)}:\n{table + 0}"


@runtime_checkable
class _HasShrinkage(Protocol):
    shrinkage_: FloatArray


@runtime_checkable
class _HasEffects(Protocol):
    random_effects_: FloatArray


@runtime_checkable
class _HasUnitErrors(Protocol):
    sigma2_u_: float
    sigma2_e_: float


@runtime_checkable
class _HasResidualVariances(Protocol):
    def _residual_variances(self) -> FloatArray: ...


@runtime_checkable
class _HasDirectEstimates(Protocol):
    sigma2_u_: float
    sampling_variance_: FloatArray


def _mixed_model(estimator: Any) -> Any:
    """The step of a fitted chain that has the domain effects."""
    models = [leaf for leaf in _leaves(estimator) if isinstance(leaf, Model)]
    if not models:
        raise TypeError("The model must be from sklearn_sae, or a pipeline that has one.")
    model = models[-1]
    check_is_fitted(model)
    model = model._as_fitted()._passed_on().fitted_model  # a selector passes on its model
    if isinstance(model, EmpiricalBayes):
        raise ValueError("EmpiricalBayes is fitted per frame: pass its fit_area_model(frame).")
    if not isinstance(model, _HasShrinkage) or np.shape(model.shrinkage_) != (len(model.domains_),):
        raise ValueError(
            "This needs a model with one independent effect per domain, such as EBLUP, EBP, "
            f"FayHerriot or MixedEffectsRegressor, not {type(model).__name__}."
        )
    return model


def shrinkage(model: Any) -> pd.DataFrame:
    """How far each sampled domain's estimate rests on its own data.

    Parameters
    ----------
    model : fitted estimator or pipeline
        One with an effect per domain.

    Returns
    -------
    pandas.DataFrame
        Indexed by domain. ``shrinkage`` is gamma, the weight of the domain's own data: near 0 the
        estimate is synthetic, and near 1 direct. ``effect`` is on the model's scale. ``n`` is
        there for a unit-level model.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, diagnostics
    >>> corn = datasets.load_corn()
    >>> diagnostics.shrinkage(EBLUP().fit(corn.X, corn.y))["shrinkage"].round(2)["Hardin"].item()
    0.56
    """
    model = _mixed_model(model)
    columns = {"n": model._sample.counts.astype(np.int64)} if model._unit_level else {}
    columns["shrinkage"] = model.shrinkage_
    if isinstance(model, _HasEffects):
        columns["effect"] = model.random_effects_
    return pd.DataFrame(columns, model.domains_)


def residuals(model: Any) -> Residuals:
    """Standardised residuals, which are close to independent standard normal if the model holds.

    With r a unit's y less the fixed part, and rbar its domain's mean of that, a domain's residual
    is ``rbar / sqrt(s2u + s2e / n)``. A unit's is ``(r - alpha rbar) / sqrt(s2e)``, where ``alpha
    = 1 - sqrt(s2e / (s2e + n s2u))`` removes the correlation within domains (Battese, Harter and
    Fuller 1988). With clusters, the same is done at both levels. All is on the model's scale, and
    unweighted.

    Parameters
    ----------
    model : fitted estimator or pipeline
        One with an effect per domain and normal errors.

    Returns
    -------
    Residuals
        Tables ``unit`` (in the survey's order; None for an area-level model) and ``domain``. Both
        are indexed by domain, with the ``fitted`` fixed part and the ``residual``.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, diagnostics
    >>> corn = datasets.load_corn()
    >>> diagnostics.residuals(EBLUP().fit(corn.X, corn.y)).unit["residual"].idxmin()
    'Hardin'
    """
    model = _mixed_model(model)
    sample, n = model._sample, model._sample.counts
    sample.require_records("give residuals")
    if (own := offered(model, HasUnitModel)) and model.sigma2_e_ > 0:
        units = own._unit_model()
        of_units, of_domains = units.whitened()
        columns = {"fitted": units.sample_fixed, "residual": of_units}
        unit = pd.DataFrame(columns, model.domains_.take(sample.codes))
        columns = {"fitted": sample.sums(units.sample_fixed) / n, "residual": of_domains}
        return Residuals(unit, pd.DataFrame(columns, model.domains_))
    error_variance = None
    if model._unit_level and isinstance(model, _HasUnitErrors):
        error_variance = model.sigma2_e_
        variance = model.sigma2_u_ + error_variance / n
    elif isinstance(model, _HasResidualVariances):
        variance = model._residual_variances()
    elif isinstance(model, _HasDirectEstimates):
        variance = model.sigma2_u_ + model.sampling_variance_ / n
    else:
        raise ValueError(f"{type(model).__name__} has no normal errors to check.")
    if fixed := offered(model, HasOwnResiduals):
        y, raw = fixed._fixed_residuals()
    else:
        y, raw = sample.y, sample.y - (model.intercept_ + sample.X @ model.coef_)
    means = sample.sums(raw) / n
    if not np.all((variance if error_variance is None else error_variance) > 0):
        raise ValueError("The model's variance is estimated at zero, so residuals have no scale.")
    columns = {"fitted": sample.sums(y - raw) / n, "residual": means / np.sqrt(variance)}
    domain = pd.DataFrame(columns, model.domains_)
    if error_variance is None:
        return Residuals(None, domain)
    shared = (1 - np.sqrt(error_variance / (n * variance))) * means
    columns = {"fitted": y - raw, "residual": (raw - shared[sample.codes]) / error_variance**0.5}
    return Residuals(pd.DataFrame(columns, model.domains_.take(sample.codes)), domain)


def normality(model: Any) -> pd.DataFrame:
    """The shape of the :func:`residuals` at both levels, and a test of their normality.

    Parameters
    ----------
    model : fitted estimator or pipeline

    Returns
    -------
    pandas.DataFrame
        Rows "unit" (not for an area-level model) and "domain", with the ``count`` of residuals,
        their ``skewness`` and ``excess_kurtosis`` (0 if normal) and the ``p_value`` of the
        ``test``: Shapiro-Wilk, or D'Agostino-Pearson above 5,000 residuals.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, diagnostics
    >>> firms = datasets.make_business_survey(random_state=0)
    >>> table = diagnostics.normality(EBLUP().fit(firms.X, firms.y))
    >>> bool(table.loc["unit", "skewness"] > 1)
    True
    """
    from scipy import stats

    rows = {}
    for level, table in residuals(model)._asdict().items():
        if table is None:
            continue
        values = table["residual"].to_numpy()
        has_shape, is_small = len(values) >= 3, len(values) <= _MOST_FOR_SHAPIRO
        test = stats.shapiro if is_small else stats.normaltest
        rows[level] = {
            "count": len(values),
            "skewness": stats.skew(values) if has_shape else np.nan,
            "excess_kurtosis": stats.kurtosis(values) if has_shape else np.nan,
            "p_value": above_zero(test(values).pvalue) if has_shape else np.nan,
            "test": "Shapiro-Wilk" if is_small else "D'Agostino-Pearson",
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("level")


def misfit(model: Any, frame: Any) -> pd.DataFrame:
    """All that the survey clearly shows against a mixed model of units, harmless or not.

    ``estimate`` runs the same checks, but warns only of what has a notable effect and a remedy.

    Parameters
    ----------
    model : fitted estimator or pipeline
    frame : DomainFrame or data frame with a column ``N``

    Returns
    -------
    pandas.DataFrame
        A row for each check that found something, with the ``finding``, whether ``estimate``
        ``warns`` of it, and if so the ``advice``. It is empty for other kinds of model.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, diagnostics
    >>> firms = datasets.make_business_survey(random_state=0)
    >>> diagnostics.misfit(EBLUP().fit(firms.X, firms.y), firms.frame).loc["spread", "warns"].item()
    True
    """
    with collect_warnings():  # those of the frame are for predict and estimate to give
        estimates = model.transform(frame) if hasattr(model, "transform") else None
    if not isinstance(estimates, Estimates):
        raise TypeError("The model must be from sklearn_sae, or a pipeline that ends in one.")
    estimates.model._sample.require_records("be checked for misfit")
    rows = [(each.check, each.evidence, each.advice) for each in find_misfit(estimates)]
    table = pd.DataFrame(rows, columns=["check", "finding", "advice"]).set_index("check")
    return table.assign(warns=table["advice"] != "")[["finding", "warns", "advice"]]
