"""A unit variance for each stratum, drawn towards the others' where its sample is small."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from ..._arrays import FloatArray, IntArray
from ._fit import CellFit, Groups


@dataclass(frozen=True, eq=False)
class Spread:
    """Each stratum's unit variance over the average one, and its degrees of freedom.

    Both arrays end with the entry for a stratum that the survey lacks. ``idle_share`` is the share
    of the degrees of freedom in strata with one value throughout. ``scales_effects`` says
    whether the effects vary in the same proportions.
    """

    ratios: FloatArray
    dof: FloatArray
    idle_share: float = 0.0
    scales_effects: bool = False

    def of_units(self, strata: IntArray) -> FloatArray:
        return self.ratios[np.minimum(strata, len(self.ratios) - 1)]

    def of_effects(self, strata: IntArray) -> FloatArray:
        return self.of_units(strata) if self.scales_effects else np.ones(len(strata))


EQUAL = Spread(np.ones(1), np.full(1, np.inf))


def fit_by_stratum(
    groups: Groups, strata: IntArray, y: FloatArray, kappa: float | None
) -> tuple[CellFit, Spread]:
    """Fit the model and the strata's variances in turn. ``strata`` has each group's.

    Where kappa is estimated, the effects may have one variance, or vary as their
    stratum's units do, as they would under a common percentage. The likelihood chooses.
    """
    plain = CellFit(groups, y, kappa)
    start = None if plain.dof <= 0 or plain.is_exact else _moderated(plain, strata, y)
    if start is None:
        return plain, EQUAL

    def refit(spread: Spread, scales: bool) -> tuple[CellFit, Spread]:
        spread = replace(spread, scales_effects=scales)
        rescaled = groups.rescaled(spread.of_units(strata), spread.of_effects(strata))
        fit = CellFit(rescaled, y, kappa)
        fit.sigma2 /= 1 - spread.idle_share  # or their zeros would shrink every other variance
        return fit, spread

    found = []
    for scales in (False, True) if plain.is_estimated else (False,):
        fit, spread = refit(start, scales)
        # The first residuals were shrunk as if all strata were alike, so take them once more.
        if fit.solution.kappa > 0 and (again := _moderated(fit, strata, y)) is not None:
            fit, spread = refit(again, scales)
        found.append((fit, spread))
    return min(found, key=lambda each: each[0].deviance(each[0].solution.kappa))


def _moderated(fit: CellFit, strata: IntArray, y: FloatArray) -> Spread | None:
    """Empirical Bayes on the log variances; None if they differ no more than by chance."""
    groups, s = fit.groups, fit.solution
    units = np.bincount(groups.codes)
    # What fitting leaves of a group's mean residual. The slopes' share is spread over all units.
    left = np.clip(fit.unshrunk * (1 - s.a * s.leverage), 0, 1)
    shrinkage = fit.shrinkage
    if len(strata) == strata.max() + 1:  # else a stratum's shrunken mean would pass for its spread
        shrinkage, left = np.ones(len(strata)), 0 * left
    residuals = y - fit.fixed_part() - (shrinkage * s.residuals)[groups.codes]
    within = (units - 1) * max(groups.within_dof, 0) / max(int(np.sum(units - 1)), 1)
    expected, dof = np.bincount(strata, within + left), np.bincount(strata, within + left**2)
    variances = np.bincount(strata[groups.codes], residuals**2) / np.maximum(expected, 1e-9)
    is_constant = variances <= 1e-20 * np.mean(residuals**2)
    usable, is_constant = (dof > 0.5) & ~is_constant, (dof > 1.5) & is_constant
    if not usable.any():
        return None
    half = dof[usable] / 2
    logs = np.log(variances[usable]) - special.digamma(half) + np.log(half)
    noise = special.polygamma(1, half)
    between = max(_variance_between(logs, 1 / noise), float(is_constant.any()))
    if between < 1e-6:
        return None
    centre = np.average(logs, weights=1 / (noise + between))
    borrowed = 2 * optimize.brentq(lambda h: special.polygamma(1, h) - between, 1e-6, 1e7)
    # A stratum with one value throughout has no logarithm. Its zero is averaged with the others.
    moderated = np.exp(centre) * np.where(is_constant, borrowed / (borrowed + dof), 1.0)
    moderated[usable] = np.exp(centre + between / (between + noise) * (logs - centre))
    ratios = moderated / np.average(moderated[strata], weights=units)
    idle = expected[is_constant].sum() / expected.sum()
    return Spread(np.append(ratios, 1.0), np.append(dof, 0.0) + borrowed, idle)


def _variance_between(values: FloatArray, weights: FloatArray) -> float:
    """That of the true values, by the moments of DerSimonian and Laird (1986)."""
    if len(values) < 2:
        return 0.0
    excess = weights @ (values - np.average(values, weights=weights)) ** 2 - (len(values) - 1)
    return float(excess / (weights.sum() - weights @ weights / weights.sum()))
