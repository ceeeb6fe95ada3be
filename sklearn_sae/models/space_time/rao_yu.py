"""The model of Rao and Yu (1994) for repeated surveys, and its spatial form."""

from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray
from ...carriers.estimates import Estimates
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...inputs.limits import require_memory
from ...inputs.messages import name_domains
from ...inputs.parameters import check_choice
from ...mixed.field import SimultaneousField
from ...mixed.inference import Nodes, Targets
from ...mixed.panel import Effects, Panel
from ...scales import Scale
from ..area_level._normal_model import NormalErrorModel
from ._change import change_between
from ._from_direct import asked_for, direct_table
from ._map import Map
from ._repeated_surveys import RepeatedSurveyModel
from ._time_effects import LastingAndPassing, sampling_correlations

# The cost grows with the cube of the periods, whether or not a domain has them all.
_MOST_SCATTERED_PERIODS = 200


class RaoYu(RepeatedSurveyModel, NormalErrorModel):
    """Borrow strength from other domains and other periods of a repeated survey.

    The model is ``y = x'b + u + w + e``. The effect ``u`` is the domain's lasting one, and ``w``
    passes: it is ``autocorrelation`` times its value one period before, plus a new shock. Every
    estimate uses all periods, earlier and later. ``predict`` gives the latest period, or the rows'
    own if they have the ``time`` column that ``fit`` saw; that may be one without a survey.

    Parameters
    ----------
    neighbours : optional
        As in :class:`SpatialFayHerriot`. The lasting effects then follow its "sar" structure
        (Marhuenda, Molina and Morales 2013).
    method : {"reml", "ml", "bayes"}, default="reml"
        How to estimate the variances and correlations. The MSE and limits allow for their error
        in each.
    autocorrelation : float, optional
        Hold it at this value, such as 0 for independent periods. By default, it is estimated.
    sampling_correlation : float or array-like, optional
        The correlation of a domain's sampling errors between periods, as in a rotating panel. A
        list gives it at lags 1, 2, ..., and zero beyond. A number r gives ``r**lag``.
    neighbour_labels : array-like or str, optional
        As in :class:`SpatialFayHerriot`.
    fit_intercept : bool, default=True
    scale : {"identity", "log", "logit", "arcsine"}, default="identity"
    zero_variance : {"error", "smooth", "unsampled", "exact"}, default="error"
        As in :class:`FayHerriot`. "unsampled" makes that period a missing one for the domain.

    Attributes
    ----------
    coef_, intercept_ : ndarray of shape (n_features,), float
    sigma2_u_ : float
        The variance of the lasting effects; with neighbours, of their independent part.
    sigma2_time_ : float
        The variance of the shocks. That of w is ``sigma2_time_ / (1 - autocorrelation_**2)``.
    autocorrelation_ : float
        Over one step, which is the usual distance between the surveys.
    rho_ : float
        With neighbours only.
    domains_, periods_ : Index
        The domains and the times in the fit.
    random_effects_, shrinkage_, sampling_variance_ : ndarray of shape (n_domains,)
        As in :class:`FayHerriot`, averaged over each domain's surveys.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_sae import RaoYu
    >>> rng = np.random.default_rng(0)
    >>> years = pd.DataFrame({"area": np.repeat(range(20), 4), "year": [1, 2, 3, 4] * 20})
    >>> years["direct"] = np.repeat(rng.normal(10, 2, 20), 4) + rng.normal(0, 1.5, 80)
    >>> years["variance"] = 1.0
    >>> model = RaoYu().fit(years, "direct", "area", time="year", sampling_variance="variance")
    >>> model.predict(pd.DataFrame({"area": [0, 1], "year": [4, 5]})).shape
    (2,)
    """

    def __init__(
        self,
        neighbours: Any = None,
        method: str = "reml",
        *,
        autocorrelation: float | None = None,
        sampling_correlation: Any = None,
        neighbour_labels: Any = None,
        fit_intercept: bool = True,
        scale: str = "identity",
        zero_variance: str = "error",
    ) -> None:
        self.neighbours = neighbours
        self.method = method
        self.autocorrelation = autocorrelation
        self.sampling_correlation = sampling_correlation
        self.neighbour_labels = neighbour_labels
        self.fit_intercept = fit_intercept
        self.scale = scale
        self.zero_variance = zero_variance

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        time: Any = None,
        sampling_variance: Any = None,
        sample_size: Any = None,
        effective_sample_size: Any = None,
    ) -> Self:
        """Fit to the direct estimates of repeated surveys.

        Parameters
        ----------
        X, y, groups, sample_weight, time
            As in :meth:`KalmanFilter.fit`: one row per domain and period that was surveyed. After
            ``Direct`` in a pipeline, the unit records of all periods, with a column ``time``.
        sampling_variance, sample_size, effective_sample_size
            As in :meth:`FayHerriot.fit`.

        Returns
        -------
        self
        """
        if isinstance(X, Sample) and X.model is not None:
            if not (sampling_variance is sample_size is effective_sample_size is None):
                raise ValueError("After Direct, the variances and the sample sizes are its own.")
            X, y, options = direct_table(X, time)
            return self.fit(X, y, **options)
        sizes = {"sample_size": sample_size, "effective_sample_size": effective_sample_size}
        extras = {"time": time, "sampling_variance": sampling_variance, **sizes}
        return self._fit_inputs(X, y, groups, sample_weight, **extras)

    def change(
        self, X: Any, start: Any, end: Any, *, groups: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Each domain's change between two periods, with its own MSE.

        The two estimates share most of their error, so that MSE is far below the sum of theirs.

        Parameters
        ----------
        X : data frame
            Rows as for ``predict``, with the time column that ``fit`` saw. Each domain needs one
            at each of the two times; other rows are ignored.
        start, end
            The two times. Either may be one without a survey.
        groups : array-like, str or list of str, optional
            As in ``predict``.
        level : float, default=0.95
            The limits' coverage.

        Returns
        -------
        pandas.DataFrame
            Indexed by domain, with the ``estimate`` at the end less that at the start, its
            ``mse``, and ``lower`` and ``upper`` limits.
        """
        check_is_fitted(self)
        if not isinstance(level, Real) or not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        if self._sample.scale is not None:
            raise ValueError("change works on y's own scale: use RaoYu(scale=), not a transform.")
        if isinstance(X, pd.DataFrame) and "N" not in self._sample.feature_names:
            X = X.drop(columns="N", errors="ignore")  # with sizes, a domain may have only one row
        rows = self._rows(X, groups, None)
        times, domains = self._times_of(rows), rows.labels.unique()
        ends = []
        for given, time in zip(
            (start, end), self._timeline.positions(pd.Series([start, end])), strict=True
        ):
            at = np.flatnonzero(times == time)
            counts = np.bincount(domains.get_indexer(rows.labels[at]), minlength=len(domains))
            if (counts != 1).any():
                raise ValueError(
                    f"X needs one row for each domain at time {given}, but has none or several "
                    f"for {name_domains(domains[counts != 1])}."
                )
            ends.append(at[rows.labels[at].get_indexer(domains)])
        targets, values = self._targets(rows), self._predict(rows)
        first, last = (Targets(*(part[at] for part in targets)) for at in ends)
        estimate = values[ends[1]] - values[ends[0]]
        posterior = change_between(
            self._linear_system(), self._inference.nodes, first, last, self._link
        )
        mean, variance = posterior.moments(Scale())
        lower, upper = (
            posterior.quantile(special.ndtri(p)) for p in ((1 - level) / 2, (1 + level) / 2)
        )
        columns = {"estimate": estimate, "mse": variance + (estimate - mean) ** 2}
        limits = {"lower": np.minimum(lower, estimate), "upper": np.maximum(upper, estimate)}
        return pd.DataFrame(columns | limits, domains)

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("method", self.method, ("reml", "ml", "bayes"))
        held = self.autocorrelation
        if held is not None and not (isinstance(held, Real) and -1 < held < 1):
            raise ValueError(
                f"autocorrelation must lie between -1 and 1, or be None, not {held!r}."
            )

    def _transform(self, X: Any, groups: Any, N: Any) -> Estimates:
        asked = asked_for(X, self._time_name) if isinstance(X, Estimates) else X
        return super()._transform(asked, groups, N)

    def _method(self) -> str:
        return self.method

    def _accept(self, sample: Sample) -> Sample:
        sample = super()._accept(sample)
        count, most = len(np.unique(sample.extras["position"])), int(sample.counts.max())
        advice = "Give each survey one period, as with dates.dt.to_period('Y')"
        if sample.labelled and count > max(_MOST_SCATTERED_PERIODS, 3 * most):
            raise ValueError(
                f"time has {count} different values, but no domain has more than {most}. RaoYu "
                f"takes at most {_MOST_SCATTERED_PERIODS} such scattered periods. {advice}."
            )
        require_memory(
            6 * len(sample.domains) * count**2,
            f"RaoYu with {count} periods in {len(sample.domains)} domains",
            f"{advice}; or for a long series, use KalmanFilter.",
        )
        self._map, self._field = Map.of(sample, self.neighbours, self.neighbour_labels), None
        if self.neighbours is not None:
            self._field = SimultaneousField(self._map.averaging())
        return sample

    def _fit(self, sample: Sample) -> None:
        self._list_periods(sample)
        super()._fit(sample)

    def _targets(self, rows: Rows) -> Targets:
        steps = self._timeline.in_steps(self._times_of(rows), self._times[0])
        return Targets.of(self._regressors(rows), rows.codes, steps, node=self._map.of_rows(rows))

    def _panel(self, y: FloatArray, variance: FloatArray) -> Panel:
        panel = super()._panel(y, variance)
        if self.sampling_correlation is None:
            return panel
        sd, correlation = (
            np.sqrt(panel.variances),
            sampling_correlations(self.sampling_correlation, panel.slots),
        )
        return replace(panel, covariance=sd[:, :, None] * sd[:, None] * correlation)

    def _effects(self, panel: Panel) -> Effects:
        self._kind = LastingAndPassing(
            self._variance(panel.typical()), self.autocorrelation, self._field
        )
        return self._kind

    def _has_independent_effects(self, rows: Rows) -> bool:
        return self._field is None and super()._has_independent_effects(rows)

    def _name_parameters(self, nodes: Nodes) -> None:
        lasting, passing, autocorrelation, rho = self._kind.named(nodes.values.T)
        self.sigma2_u_, self.sigma2_time_ = (
            float(nodes.weights @ each) for each in (lasting, passing * (1 - autocorrelation**2))
        )
        self._passing = float(nodes.weights @ passing)
        # A correlation of effects that have no variance means nothing.
        is_idle = self._passing == 0 and self.autocorrelation is None
        self.autocorrelation_ = 0.0 if is_idle else float(nodes.weights @ autocorrelation)
        if self._field is not None:
            self.rho_ = float(nodes.weights @ rho) if self.sigma2_u_ else 0.0

    def _statistics(self) -> dict[str, float]:
        statistics = {"periods": len(self.periods_), "sigma2_u": self.sigma2_u_}
        statistics |= {"sigma2_time": self.sigma2_time_, "autocorrelation": self.autocorrelation_}
        return statistics if self._field is None else statistics | {"rho": self.rho_}

    def _effect_variance(self) -> float:
        spread = (
            1.0
            if self._field is None
            else self._field.prior(self.rho_).variances[0, self._map.nodes].mean()
        )
        return float(self.sigma2_u_ * spread + self._passing)

    def _by_domain(self, values: FloatArray) -> FloatArray:
        return self._sample.sums(values) / self._sample.counts

    def _direct_variance(self, rows: Rows) -> FloatArray:
        assert self._seen is not None
        psi, source = self._seen[1], self._survey_rows(rows)
        variance = self._effect_variance() + np.where(source >= 0, psi[source], psi.max())
        return self._link.variance(self._moments(rows)[0], variance)
