"""What the cell predictors of Lui and Cumberland share."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ..._arrays import FloatArray
from ...base.descriptions import AnalyticError, Simulator, Unobserved
from ...carriers.rows import Rows
from ...carriers.sample import Sample
from ...exceptions import (
    BoundaryWarning,
    ClusterWarning,
    FeatureTypeWarning,
    NoEstimateWarning,
    warn,
)
from ...inputs.limits import require_memory
from ...inputs.messages import listing
from ...inputs.parameters import check_choice, check_flag
from ...inputs.tables import column_names, is_categorical
from .._common.summary import Summary, summarise
from .._common.with_design import ModelWithDesign
from ._fit import CellFit
from ._layout import Layout, Placed
from ._population import blocks, simulator
from ._variances import EQUAL, Spread, fit_by_stratum


class WeightsOnlyModel(ModelWithDesign):
    """A model of independent units, which takes only the weights from a design."""

    def _question_survey(self, sample: Sample) -> None:
        super()._question_survey(sample)
        design = sample.design
        if design is None:
            return
        clusters = design.clusters
        if design.hides_clusters or (clusters is not None and np.bincount(clusters).max() > 1):
            warn(
                f"{type(self).__name__} takes the weights of this design, but has no effects for "
                "its clusters, so the intervals may be too short. EBLUP allows for clusters. To "
                "set them aside, pass sample_weight=design.weights in place of the design.",
                ClusterWarning,
            )


class CellModel(WeightsOnlyModel):
    """One effect per stratum, domain or cell. Subclasses say which, and offer the priors."""

    _takes_categories = True
    _keeps_census = True
    _why_missing = "A domain needs a sample for a prior mean of its own: use prior_mean='common'."
    _effects: ClassVar[str]
    _priors: ClassVar[tuple[str, ...]]

    _released_behaviour: ClassVar[dict[str, Any]] = {"variances": "common"}
    _spread_by_stratum: Spread = EQUAL

    kappa: float | None
    variances: str
    prior_mean: Any
    use_weights: bool
    _layout: Layout

    def _keeps_observed(self) -> bool:
        return True

    def _new_layout(self, sample: Sample) -> Layout:
        return Layout(sample, self._effects, self.prior_mean, self.use_weights)

    def _check_params(self) -> None:
        check_flag("use_weights", self.use_weights)
        check_choice("variances", self.variances, ("stratum", "common"))
        if self.kappa is not None and not (isinstance(self.kappa, Real) and float(self.kappa) >= 0):
            raise ValueError(f"kappa must be None or a number from 0 up, not {self.kappa!r}.")
        prior = self.prior_mean
        if not isinstance(prior, Mapping | pd.Series) and not (
            isinstance(prior, Real) and np.isfinite(float(prior))
        ):
            check_choice("prior_mean, unless a number or a mapping,", prior, self._priors)

    def _accept(self, sample: Sample) -> Sample:
        table: Any = sample.table
        is_named = isinstance(table, pd.DataFrame) and column_names(table)
        if is_named and not any(is_categorical(column) for _, column in table.items()):
            codes = {name: "category" for name, c in table.items() if c.dtype.kind in "biu"}
            sample = replace(sample, table=table.astype(codes), features=None)
            if codes and self._effects == "domain":
                warn(
                    f"The integer columns {listing(codes)} count as strata, which play no part in "
                    f"{type(self).__name__}. Give a covariate the dtype float, and a stratum's "
                    "column the dtype 'category'.",
                    FeatureTypeWarning,
                )
        sample = super()._accept(sample)
        self._layout = self._new_layout(sample)
        self.strata_ = self._layout.strata.labels
        if not self._layout.strata.columns and self._effects != "domain":
            warn(
                f"X has no categorical column, so {type(self).__name__} sees a single stratum. "
                "Give the stratum's column the dtype 'category'.",
                FeatureTypeWarning,
            )
        return sample

    def _fit(self, sample: Sample) -> None:
        layout = self._layout
        y, strata = sample.y - layout.known, layout.strata.codes[layout.first]
        if self.variances == "stratum":
            fit, spread = fit_by_stratum(layout.groups, strata, y, self.kappa)
        else:
            fit, spread = CellFit(layout.groups, y, self.kappa), EQUAL
        self._state, self._spread_by_stratum = fit, spread
        self.kappa_ = fit.solution.kappa if self.kappa is None else float(self.kappa)
        self.sigma2_e_ = 0.0 if fit.is_exact else fit.sigma2
        self.sigma2_u_ = fit.solution.kappa * fit.sigma2
        self.coef_, self.dof_ = fit.solution.coef, fit.dof
        if fit.dof <= 0:
            warn(
                "The survey has no units to spare for the unit variance, so the MSE is NaN.",
                NoEstimateWarning,
            )
        elif fit.is_exact:
            warn(
                "The unit variance is estimated at zero: y fits exactly, so the MSE is zero.",
                BoundaryWarning,
            )
        elif fit.is_estimated and self.kappa_ == 0:
            warn(
                f"kappa is estimated at zero: each {self._effects} is given its prior mean, and "
                "the MSE may be too small.",
                BoundaryWarning,
            )
        elif self.kappa is None and not fit.is_estimated and layout.prior == "common":
            warn(
                f"kappa cannot be estimated from so few {self._effects} means, and is set to 0.",
                BoundaryWarning,
            )

    @property
    def prior_mean_(self) -> pd.Series:
        """The fitted prior means (with ``slopes="stratum"``, slopes); empty if they are known."""
        check_is_fitted(self)
        prior = self._layout.prior
        return pd.Series(self._state.solution.alpha, prior and self._layout.labels(prior))

    @property
    def stratum_variances_(self) -> pd.Series:
        """The variance of the units in each stratum."""
        check_is_fitted(self)
        ratios = self._spread_by_stratum.of_units(np.arange(len(self.strata_)))
        return pd.Series(self.sigma2_e_ * ratios, self.strata_)

    @property
    def effects_(self) -> pd.Series:
        """Each sampled group's predicted departure from its prior mean."""
        check_is_fitted(self)
        return pd.Series(self._predicted_effects()[:-1], self._layout.labels(self._effects))

    def summary(self) -> Summary:
        """The fitted prior means and coefficients with standard errors, and the variances.

        Returns
        -------
        Summary
            Prints as a table, and has the frames ``coefficients`` and ``statistics``.
        """
        names = [f"prior mean of {label}" for label in self.prior_mean_.index]
        s = self._state.solution
        of_alpha = 1 / s.level_precision + np.sum((s.level_x @ s.coef_root) ** 2, axis=1)
        variances = self.sigma2_e_ * np.append(of_alpha, np.sum(s.coef_root**2, axis=1))
        names += self._layout.strata.covariate_names[: len(s.coef)]
        counts = {
            "units": len(self._sample),
            "domains": len(self.domains_),
            "strata": len(self.strata_),
        }
        statistics = {**counts, "kappa": self.kappa_, "sigma2_e": self.sigma2_e_, "dof": self.dof_}
        estimates = np.append(s.alpha, s.coef)
        return summarise(type(self).__name__, names, estimates, np.sqrt(variances), statistics)

    def _placed(self, rows: Rows) -> Placed:
        layout = self._layout
        return rows.memo(layout, partial(layout.place, rows, self._keeps_observed()))

    def _predicted_effects(self) -> FloatArray:
        """By group, with a last zero for group -1."""
        return np.append(self._state.shrinkage * self._state.solution.residuals, 0.0)

    def _prior(self, placed: Placed) -> FloatArray:
        """Each cell's prior mean, covariates aside; NaN where its level has no sample."""
        if self._layout.prior is None:
            return placed.known
        return placed.q * np.append(self._state.solution.alpha, np.nan)[placed.level]

    def _covariate_totals(self, rows: Rows, unobserved_only: bool) -> FloatArray:
        X = self._layout.groups.X
        totals = self._placed(rows).cells.totals[:, : X.shape[1]].copy()
        for j in range(X.shape[1] if unobserved_only else 0):
            totals[:, j] -= rows.seen_totals(self._sample, X[:, j])
            totals[rows.unobserved == 0, j] = 0.0
        return totals

    def _sample_fixed(self) -> FloatArray:
        return self._layout.known + self._state.fixed_part()

    def _effect_variances(self, placed: Placed, with_kappas_error: bool) -> FloatArray:
        """Over s2, the error variance of each cell's predicted effect."""
        unsampled = self._spread_by_stratum.of_effects(placed.cells.stratum)
        variances = self._state.effect_variances(with_kappas_error)[placed.group]
        return np.where(placed.group < 0, variances * unsampled, variances)

    def _unit_variances(self, rows: Rows, counts: FloatArray) -> FloatArray:
        """Over s2, the variance of each row's total of so many units of each cell."""
        cells = self._placed(rows).cells
        each = counts * self._spread_by_stratum.of_units(cells.stratum)
        return np.maximum(np.bincount(cells.row, each, len(rows)), 0.0)

    def _dof(self, rows: Rows) -> float | FloatArray:
        """A row's MSE is a sum over the strata's estimated variances: Satterthwaite (1946)."""
        spread, placed, most = self._spread_by_stratum, self._placed(rows), max(self.dof_, 1)
        if len(spread.ratios) == 1:
            return most
        cells, fit = placed.cells, self._state
        left, strata = np.maximum(cells.left, 0), np.minimum(cells.stratum, len(spread.dof) - 1)
        of_mean = fit.effect_variances(False)[:-1] + fit.unshrunk**2 * fit.solution.leverage
        unsampled = fit.solution.kappa * spread.of_effects(strata)
        of_mean = np.where(placed.group < 0, unsampled, of_mean[placed.group])
        parts = left * spread.ratios[strata] + left**2 * of_mean
        total = np.bincount(cells.row, parts, len(rows))
        shares = parts / np.where(total > 0, total, 1.0)[cells.row]
        noise = np.bincount(cells.row, shares**2 / spread.dof[strata], len(rows))
        return 1 / np.clip(noise, 1 / most, 1.0)

    def _predict(self, rows: Rows) -> FloatArray:
        placed, keeps = self._placed(rows), self._keeps_observed()
        cells = placed.cells
        means = self._prior(placed) + self._predicted_effects()[placed.group]
        totals = self._covariate_totals(rows, keeps) @ self._state.solution.coef
        totals += np.bincount(cells.row, (cells.left if keeps else cells.size) * means, len(rows))
        return (totals + keeps * rows.seen_totals(self._sample, self._sample.y)) / rows.size

    def _error_parts(self, rows: Rows, counts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Over s2, what effects and coefficients add to the totals' errors: diagonal, loadings."""
        placed, layout, fit = self._placed(rows), self._layout, self._state
        cells, s, diagonal, loadings = placed.cells, fit.solution, np.zeros(len(rows)), []

        def by_row(values: FloatArray) -> FloatArray:
            return np.bincount(cells.row, values, len(rows)).astype(np.float64)

        def add(kind: str, sd: FloatArray) -> None:
            """An independent error per stratum, domain, ..., which is ``sd`` in each cell."""
            if kind in ("domain", "cell"):
                diagonal[:] += by_row(sd) ** 2 if kind == "domain" else by_row(sd**2)
                return
            width = len(cells.strata) if kind == "stratum" else 1
            require_memory(3 * len(rows) * width, "The errors of these rows", "Use fewer.")
            keys = cells.row * width + (cells.stratum if kind == "stratum" else 0)
            loadings.append(np.bincount(keys, sd, len(rows) * width).reshape(-1, width))

        if s.kappa > 0 or fit.is_estimated:
            add(self._effects, counts * np.sqrt(self._effect_variances(placed, True)))
        shrunk = counts * np.append(fit.shrinkage, 0.0)[placed.group]
        on_prior = counts * np.append(fit.unshrunk, 1.0)[placed.group] * placed.q
        gaps = self._covariate_totals(rows, self._keeps_observed())
        if layout.prior is not None:
            add(layout.prior, on_prior * np.append(s.level_precision**-0.5, np.nan)[placed.level])
        for j in range(gaps.shape[1]):
            gaps[:, j] -= by_row(shrunk * layout.groups.x_means[placed.group, j])
            if layout.prior is not None:
                gaps[:, j] -= by_row(on_prior * s.level_x[placed.level, j])
        return diagonal, np.hstack([*loadings, gaps @ s.coef_root])

    def _analytic_error(self, rows: Rows) -> AnalyticError:
        left = self._placed(rows).cells.left
        diagonal, loadings = self._error_parts(rows, left)
        sd = np.sqrt(self.sigma2_e_) / rows.size
        diagonal = sd**2 * (diagonal + self._unit_variances(rows, left))
        return AnalyticError(diagonal, sd[:, None] * loadings, self._dof(rows))

    def _unobserved(self, rows: Rows) -> Unobserved:
        placed, fit, effects = self._placed(rows), self._state, self._predicted_effects()
        spread = self._spread_by_stratum
        ratios = 1.0 if len(spread.ratios) == 1 else spread.of_units(placed.cells.stratum)
        return Unobserved(
            row=placed.cells.row,
            effect=effects[placed.group],
            effect_variance=fit.sigma2 * self._effect_variances(placed, False),
            sigma2_u=self.sigma2_u_,
            sigma2_e=fit.sigma2 * ratios,
            blocks=blocks(self, rows),
            sample_fixed=self._sample_fixed(),
            sample_effect=effects[self._layout.groups.codes],
        )

    def _simulator(self, rows: Rows) -> Simulator:
        return simulator(self, rows)
