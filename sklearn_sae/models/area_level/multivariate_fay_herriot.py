"""The Fay-Herriot model for several indicators at once."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag
from sklearn.utils.metadata_routing import UNUSED

from ..._arrays import FloatArray
from ...base.descriptions import Replicate, Simulator
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...carriers.wide import gather_columns
from ...inputs.messages import listing
from ...inputs.parameters import check_choice
from ...mixed.inference import Nodes, Targets
from ...mixed.panel import Effects, LinearSystem, Panel
from ...mixed.parameters import Correlation, Variance
from .._common.regression_basis import RegressionBasis
from .._common.summary import Summary, summarise
from .._common.working import HasWorkingModel
from ._indicators import with_indicators
from ._normal_model import NormalErrorModel

# Seven have 28 variances and correlations to integrate over.
_MOST_INDICATORS = 7


class _CorrelatedEffects(Effects):
    """Any covariance between the indicators: their variances, then their partial correlations.

    The priors make all correlation matrices equally likely (Lewandowski, Kurowicka and Joe 2009).
    """

    def __init__(self, variances: list[Variance]) -> None:
        self.count = count = len(variances)
        self.pairs = list(combinations(range(count), 2))
        self.parameters = (*variances, *(Correlation((count - i) / 2) for i, _ in self.pairs))

    def matrices(self, theta: FloatArray) -> FloatArray:
        """One for each row of theta."""
        root, left = np.zeros((len(theta), self.count, self.count)), theta[:, : self.count].copy()
        for (i, j), partial in zip(self.pairs, theta.T[self.count :], strict=True):
            root[:, j, i] = partial * np.sqrt(left[:, j])
            left[:, j] *= 1 - partial**2
        root += np.sqrt(left)[:, None] * np.eye(self.count)
        return root @ root.transpose(0, 2, 1)

    def local(
        self, theta: FloatArray, a: FloatArray, b: FloatArray, trait: FloatArray
    ) -> FloatArray:
        return self.matrices(theta[:, :, 0, 0, 0].T)[:, a.astype(np.int64), b.astype(np.int64)]


class MultivariateFayHerriot(NormalErrorModel):
    """Fay-Herriot for several indicators, each of which also learns from the others.

    Each indicator has its own regression. A domain's effects are correlated between indicators,
    and its sampling errors may be too. A noisy or missing estimate gains most from a precise one
    whose effect is closely related. ``predict`` gives a column per indicator.

    Parameters
    ----------
    method : {"reml", "ml", "bayes"}, default="reml"
        How to estimate the effects' covariance. The MSE and limits allow for its error in each.
    features : dict or list of lists, optional
        The names of the features that each indicator uses, by its name or in order. By default,
        each uses all.
    fit_intercept : bool, default=True
    scale : {"identity", "log", "logit", "arcsine"}, default="identity"
    zero_variance : {"error", "smooth", "unsampled", "exact"}, default="error"
        As in ``FayHerriot``, for every indicator. "unsampled" takes that one estimate as missing.

    Attributes
    ----------
    coef_, intercept_ : ndarrays of shape (n_indicators, n_features) and (n_indicators,)
    effect_covariance_, effect_correlation_ : ndarray of shape (n_indicators, n_indicators)
    sigma2_u_ : ndarray of shape (n_indicators,)
    domains_ : Index
        The domains in the fit.
    random_effects_ : ndarray of shape (n_domains, n_indicators)
        With one column of y, the attributes have the shapes that ``FayHerriot``'s have.

    Examples
    --------
    >>> from sklearn_sae import MultivariateFayHerriot, datasets
    >>> milk = datasets.load_milk()
    >>> y = milk.y.to_frame("milk").assign(cheese=2 * milk.y.mask(milk.y.index < 5))
    >>> variances = y.assign(milk=milk.sampling_variance, cheese=0.3)
    >>> model = MultivariateFayHerriot().fit(milk.X, y, sampling_variance=variances)
    >>> model.predict(milk.frame).shape
    (43, 2)
    """

    __metadata_request__fit = {"sampling_covariance": True, "effective_sample_size": UNUSED}

    _names: list[str] | None  # of the indicators, if there are several

    def __init__(
        self,
        method: str = "reml",
        *,
        features: Any = None,
        fit_intercept: bool = True,
        scale: str = "identity",
        zero_variance: str = "error",
    ) -> None:
        self.method = method
        self.features = features
        self.fit_intercept = fit_intercept
        self.scale = scale
        self.zero_variance = zero_variance

    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        sampling_variance: Any = None,
        sampling_covariance: Any = None,
        sample_size: Any = None,
    ) -> Self:
        """Fit to the direct estimates of several indicators.

        Parameters
        ----------
        X : data frame or array of shape (n_domains, n_features)
            One row per sampled domain.
        y : data frame or array of shape (n_domains, n_indicators), or list of str
            The direct estimates, or the columns of X that hold them. NaN marks a missing one.
        groups, sample_weight
            As in :meth:`FayHerriot.fit`.
        sampling_variance : data frame, array or list of str
            A column per indicator: under y's names, or else in y's order. Or each domain's whole
            covariance matrix, as an array of shape (n_domains, n_indicators, n_indicators).
        sampling_covariance : data frame, array, str or list of str, optional
            A column per pair of indicators, in the order (0, 1), (0, 2), ..., (1, 2), ...; or the
            whole matrices. By default, the errors are independent, as from separate surveys.
        sample_size : array-like or str, optional
            As in :meth:`FayHerriot.fit`.

        Returns
        -------
        self
        """
        errors = {
            "sampling_variance": sampling_variance,
            "sampling_covariance": sampling_covariance,
        }
        return self._fit_inputs(X, y, groups, sample_weight, sample_size=sample_size, **errors)

    def _withholds(self, capability: type) -> bool:
        return capability is HasWorkingModel

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("method", self.method, ("reml", "ml", "bayes"))

    def _method(self) -> str:
        return self.method

    def _outputs(self) -> list[str] | None:
        return self._names

    def _with_precision(self, sample: Sample, labelled: bool) -> Sample:
        self._names, self._link = None, self._scale()
        if count := len(gather_columns(sample.extras, "y")):
            if count > _MOST_INDICATORS:
                raise ValueError(
                    f"MultivariateFayHerriot takes at most {_MOST_INDICATORS} indicators, but y "
                    f"has {count}. Fit the most closely related ones together, in several models."
                )
            sample, self._names = with_indicators(sample, self._link, self.zero_variance)
            return sample
        if any(key.startswith("sampling_covariance") for key in sample.extras):
            raise ValueError("sampling_covariance needs a y with several columns.")
        return super()._with_precision(sample, labelled)

    def _given_estimates(self) -> tuple[FloatArray, FloatArray]:
        if self._names is None:
            return super()._given_estimates()
        y, covariance = (
            self._link.inverse(self._sample.extras["direct"].T),
            self._sample.extras["covariance"],
        )
        return y, np.einsum("dkk->kd", covariance) * self._link.slope(y) ** 2

    def _chosen_columns(self, sample: Sample) -> list[list[int]]:
        """The columns of X that each indicator uses. A category brings all its levels."""
        indicators, chosen = self._names or ["y"], self.features
        if chosen is None:
            return [list(range(sample.X.shape[1]))] * len(indicators)
        if isinstance(chosen, Mapping) and {str(name) for name in chosen} == set(indicators):
            chosen = sorted(chosen.items(), key=lambda item: indicators.index(str(item[0])))
            chosen = [names for _, names in chosen]
        if not isinstance(chosen, list | tuple) or len(chosen) != len(indicators):
            raise ValueError(
                f"features must have a list of names for each of {listing(indicators)}."
            )
        lists = [[names] if isinstance(names, str) else list(names) for names in chosen]
        features = sample.features
        assert features is not None
        first = features.first_level or {}
        widths = [
            len(features.levels[j]) - first[j] if j in features.levels else 1
            for j in range(features.count)
        ]
        owners = [features.name(j) for j, width in enumerate(widths) for _ in range(width)]
        if unknown := [name for names in lists for name in names if name not in owners]:
            raise ValueError(f"features has {listing(unknown)}, but X has {listing(owners)}.")
        return [[i for i, owner in enumerate(owners) if owner in names] for names in lists]

    def _choose_basis(self, sample: Sample, spare: int | None = None) -> None:
        self._columns, self._bases = self._chosen_columns(sample), []
        is_seen = ~np.isnan(sample.extras.get("direct", sample.y[:, None]))
        for name, columns, rows in zip(self._names or ["y"], self._columns, is_seen.T, strict=True):
            needed = len(columns) + self.fit_intercept + self._spare_domains
            if rows.sum() < needed:
                raise ValueError(
                    f"This model needs at least {needed} domains with an estimate of {name!r}, but "
                    f"has n_samples={rows.sum()}. Use fewer features."
                )
            names = [sample.feature_names[i] for i in columns]
            self._bases.append(
                RegressionBasis.of(sample.X[rows][:, columns], self.fit_intercept, names)
            )

    def _regressors(self, rows: Rows) -> FloatArray:
        """A block of rows for each indicator, with its own columns."""
        pairs = zip(self._bases, self._columns, strict=True)
        return block_diag(*(basis.transform(rows.X[:, columns]) for basis, columns in pairs))

    def _targets(self, rows: Rows) -> Targets:
        count = len(self._bases)
        slots = np.repeat(np.arange(count, dtype=np.float64), len(rows))
        return Targets.of(self._regressors(rows), np.tile(rows.codes, count), slots)

    def _shaped(self, values: FloatArray) -> FloatArray:
        return (
            values
            if self._names is None
            else values.reshape(*values.shape[:-1], len(self._names), -1)
        )

    def _has_independent_effects(self, rows: Rows) -> bool:
        return self._names is None and super()._has_independent_effects(rows)

    def _effects(self, panel: Panel) -> Effects:
        self._kind = _CorrelatedEffects(
            [self._variance(panel.typical(j)) for j in range(len(self._bases))]
        )
        return self._kind

    def _fit(self, sample: Sample) -> None:
        if self._names is None:
            super()._fit(sample)
            return
        self._choose_basis(sample)
        own, count = self._own_rows(), len(self._names)
        Z = self._regressors(own).reshape(count, len(sample), -1).transpose(1, 0, 2)
        Z, y, covariance = map(
            self._by_domain, (Z, sample.extras["direct"], sample.extras["covariance"])
        )
        seen, places = ~np.isnan(y), np.arange(len(y))
        slots = np.arange(count, dtype=np.float64)
        panel = Panel(
            Z * seen[..., None],
            np.where(seen, y, 0.0),
            covariance,
            seen,
            slots,
            np.zeros(len(y)),
            places,
        )
        self._infer(LinearSystem(panel, self._effects(panel)), not panel.variances[seen].all())
        self.random_effects_ = (
            self._by_domain(self._shaped(self._moments(own)[0]).T) - Z @ self._coef
        )

    def _to_features(self) -> FloatArray:
        """From coefficients in the bases to each indicator's intercept and slopes on all of X."""
        blocks = []
        for basis, columns in zip(self._bases, self._columns, strict=True):
            blocks.append(np.zeros((1 + self._sample.X.shape[1], basis.to_features.shape[1])))
            blocks[-1][[0, *(1 + i for i in columns)]] = basis.to_features
        return block_diag(*blocks)

    def _name_coefficients(self, coef: FloatArray) -> None:
        table = self._shaped(self._to_features() @ coef)
        self.intercept_, self.coef_ = table[..., 0][()], table[..., 1:]

    def _name_parameters(self, nodes: Nodes) -> None:
        covariance = np.tensordot(nodes.weights, self._kind.matrices(nodes.values), 1)
        variances: Any = covariance.diagonal().copy()
        unit = np.sqrt(np.where(variances > 0, variances, np.inf))
        self.effect_covariance_, self.effect_correlation_ = (
            covariance,
            covariance / np.outer(unit, unit),
        )
        np.fill_diagonal(self.effect_correlation_, 1.0)
        self.sigma2_u_ = float(variances[0]) if self._names is None else variances

    def _statistics(self) -> dict[str, float]:
        if (names := self._names) is None:
            return super()._statistics()
        statistics = {
            f"sigma2_u: {name}": self.effect_covariance_[i, i] for i, name in enumerate(names)
        }
        for i, j in self._kind.pairs:
            statistics[f"correlation: {names[i]}, {names[j]}"] = self.effect_correlation_[i, j]
        return statistics

    def _summarise(
        self, coef: FloatArray, covariance: FloatArray, statistics: dict[str, Any]
    ) -> Summary:
        terms, matrix = ["intercept", *self._sample.feature_names], self._to_features()
        names = terms if self._names is None else [f"{y}: {x}" for y in self._names for x in terms]
        used = np.flatnonzero(matrix.any(axis=1))
        errors = np.sqrt(np.sum(matrix @ covariance * matrix, axis=1))
        return summarise(
            self._title(), [names[i] for i in used], matrix[used] @ coef, errors[used], statistics
        )

    def _simulator(self, rows: Rows) -> Simulator:
        if self._names is None:
            return super()._simulator(rows)
        draw, sample = self._population(rows), self._sample

        def simulate(rng: np.random.Generator) -> Replicate:
            surveyed, errors, truth, _ = draw(rng)
            direct = self._link.clip(surveyed + errors)[sample.codes] + 0 * sample.extras["direct"]
            drawn = replace(sample, extras={**sample.extras, "direct": direct})
            return Replicate(drawn, self._shaped(self._link.inverse(truth)))

        return simulate
