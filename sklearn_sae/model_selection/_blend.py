"""Rank models by how near they come to the weighted average of them that predicts best.

Held-out domain means are unbiased judges, but too noisy to tell good models apart. Held-out units
are many, but show little of what only domains' estimates get wrong. So the blend starts from the
weights that suit the units, and moves to those that suit the domains as far as their evidence goes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .._arrays import FloatArray
from ..carriers.sample import Sample
from ._criterion import Criterion, Split

_RESAMPLES = 64
# The domains' weights always count this much, and more once their gain is over twice the noise.
_LEAST_SHARE, _NOISES = 0.25, 2.0


def best_weights(products: FloatArray) -> FloatArray:
    """The w from zero up, with sum one, that minimises ``w' products w``."""
    sizes = np.sqrt(np.diag(products))
    if not sizes.min() > 0:
        return (sizes == 0) / np.sum(sizes == 0)
    # As correlations, since one model's errors may be many powers of ten above another's.
    values, axes = np.linalg.eigh(products / np.outer(sizes, sizes))
    root, scales = np.sqrt(np.maximum(values, 0))[:, None] * axes.T, sizes.min() / sizes
    target = np.append(np.zeros(len(sizes)), 1.0)
    weights = nnls(np.vstack([root, scales]), target, maxiter=100 * len(sizes))[0] * scales
    return weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Blend:
    """A survey of units, the sizes and domain codes of the frame's rows, and the folds."""

    sample: Sample
    sizes: FloatArray
    codes: np.ndarray
    splits: list[Split]
    criterion: Criterion

    def judges_sampled_domains(self) -> bool:
        """False where the folds hold out whole domains, which the whole survey's fit has seen."""
        return bool(self._trained()[self.criterion.shares > 0].all())

    def _trained(self) -> FloatArray:
        codes, count = self.sample.codes, len(self.sample.domains)
        counts = [np.bincount(codes[train], minlength=count) for train, _ in self.splits]
        return np.array(counts, dtype=np.float64)[:, self.codes[self.criterion.rows]]

    def _for_units(self, errors: FloatArray) -> FloatArray | None:
        """Weights count within domains only, and a domain by the share of it that is unobserved."""
        sample, sizes = self.sample, np.zeros(len(self.sample.domains))
        sizes[self.codes[self.codes >= 0]] = self.sizes[self.codes >= 0]
        weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        unseen = 1 - sample.counts / np.maximum(sizes, sample.counts)
        weights = weights * (unseen * sample.counts / sample.sums(weights))[sample.codes]
        weights = np.concatenate([weights[test] for _, test in self.splits])
        usable = np.isfinite(errors).all(axis=0) & (weights > 0)
        errors = errors[:, usable]
        return best_weights(errors * weights[usable] @ errors.T) if usable.any() else None

    def _precisions(self) -> FloatArray:
        """How much each domain's gaps say of the errors that are left with the whole survey."""
        criterion = self.criterion
        n, sizes = self.sample.counts[self.codes[criterion.rows]], self.sizes[criterion.rows]
        # A fold's fit has more units to predict. A domain that was observed whole has no error.
        left = (1 - n / sizes) / np.maximum(1 - self._trained() / sizes, 1e-12)
        noise = criterion.smooth_variance / np.maximum(1 - n / sizes, 0.05)
        noise = noise + np.median(noise)
        return np.sum(criterion.shares * left**2, axis=0) / np.where(noise > 0, noise, 1.0)

    def weights(
        self, gaps: FloatArray, unit_errors: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """From each model's gaps by fold and domain, and its error for each held-out unit."""
        shares, precisions = self.criterion.shares, self._precisions()
        products = np.einsum("mkd,nkd,kd->dmn", gaps, gaps, shares * precisions)
        # Averaged over random weights for the domains, so that no single one decides. They are
        # dealt by what the data are, not by their order.
        draws = rng.exponential(size=(_RESAMPLES, len(products)))
        ordered = products[np.argsort(np.einsum("dmm->dm", products).min(axis=1), kind="stable")]
        of_domains = np.mean([*map(best_weights, np.tensordot(draws, ordered, 1))], axis=0)
        of_units = self._for_units(unit_errors)
        if of_units is None:
            return of_domains

        total = products.sum(axis=0)
        best = best_weights(total)
        gain = of_units @ total @ of_units - best @ total @ best
        apart = precisions * np.sum(shares * np.tensordot(best - of_units, gaps, 1) ** 2, axis=0)
        noise = apart @ (precisions * self.criterion.smooth_variance) / (apart.sum() or 1.0)
        share = max(1 - _NOISES * noise / gain, _LEAST_SHARE) if gain > 0 else _LEAST_SHARE
        return share * of_domains + (1 - share) * of_units

    def distances(self, estimates: FloatArray, weights: FloatArray) -> FloatArray:
        """Each model's mean squared distance from the blend, over the domains that all estimate."""
        sample, usable = self.sample, np.isfinite(estimates).all(axis=0)
        estimates, codes = estimates[:, usable], self.codes[usable]
        # The mean of a domain that was observed whole is known, whatever the models say.
        is_whole = (codes >= 0) & (sample.counts[codes] == self.sizes[usable])
        means = (sample.sums(sample.y) / sample.counts)[codes]
        return np.mean((estimates - np.where(is_whole, means, weights @ estimates)) ** 2, axis=1)
