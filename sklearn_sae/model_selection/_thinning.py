"""Folds for a survey of direct estimates or counts, which has no units to hold out.

Each estimate is split into independent ones, as if from equal parts of the survey. This is data
thinning, as in Kawano, Parker and Li (2026).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import BoolArray, FloatArray
from ..carriers.sample import Sample
from ..carriers.wide import gather_columns, spread_columns
from ..frames.frame import DomainFrame
from ..inputs.labels import match
from ..inputs.periods import read_periods
from ..inputs.tables import get_column, has_column, read_numbers, to_floats
from ..models.area_level._area_fit import takes_population_size
from ..models.area_level._base import AreaLevelModel
from ..models.area_level._indicators import with_indicators
from ..models.area_level._proportions import with_trials
from ..models.area_level.count_ebp import CountEBP
from ..models.area_level.multivariate_fay_herriot import MultivariateFayHerriot
from ..pipeline import _leaves
from ..scales import Scale
from ._criterion import Criterion, take_rows

_PRECISIONS = ("sampling_variance", "sampling_covariance", "effective_sample_size", "exposure")
# A thinned estimate keeps at least this share of its distance from the end of a scale's range.
_LEAST_DISTANCE = 0.1


def is_area_level(sample: Sample) -> bool:
    """Whether the survey's rows are direct estimates or counts, not units."""
    return any(key.startswith(_PRECISIONS) for key in sample.extras)


def _area_models(chain: Any) -> list[AreaLevelModel]:
    """Those among a chain's steps, or inside one that selects their features."""
    steps = (leaf.get_params(deep=False).get("model", leaf) for leaf in _leaves(chain))
    return [step for step in steps if isinstance(step, AreaLevelModel)]


@dataclass(frozen=True)
class Part:
    """A survey less one fold. Its y is an estimate or a rate; ``whole`` has those of all folds."""

    sample: Sample
    whole: FloatArray
    is_judged: BoolArray

    def for_model(self, chain: Any) -> Sample:
        """In the form that a chain's model takes."""
        sample, extras = self.sample, dict(self.sample.extras)
        if not (models := _area_models(chain)):
            return sample
        model = models[0]
        if "direct" in extras and isinstance(model, MultivariateFayHerriot):
            return self._of_all_indicators(model._scale())
        extras = {key: each for key, each in extras.items() if not key.startswith("y:")}
        if not takes_population_size(model):
            extras.pop("population_size", None)
        y, size = sample.y, extras.get("exposure", extras.get("effective_sample_size"))
        if isinstance(model, CountEBP) and size is not None:
            y, extras["exposure"] = y * size, size
            model._has_effective_counts = True
        elif "effective_sample_size" not in extras:
            y, stretch = _within(model._scale(), y, self.whole.reshape(len(y), -1)[:, 0])
            extras["sampling_variance"] = extras["sampling_variance"] * stretch**2
        sample = replace(sample.with_y(y), extras=extras)
        # A model of one survey, or of one indicator, gets that which is judged.
        is_kept = self.is_judged if model._has_one_period else np.isfinite(y)
        return sample if is_kept.all() else take_rows(sample, np.flatnonzero(is_kept))

    def _of_all_indicators(self, link: Scale) -> Sample:
        extras = dict(self.sample.extras)
        del extras["sampling_variance"]
        y, stretch = _within(link, extras.pop("direct"), self.whole)
        covariance = extras.pop("covariance") * stretch[:, :, None] * stretch[:, None]
        extras |= dict(zip([key for key in extras if key.startswith("y:")], y.T, strict=True))
        extras |= spread_columns(None, None, {"sampling_variance": covariance})[1]
        return replace(self.sample.with_y(np.nan_to_num(y[:, 0])), extras=extras)


def _within(link: Scale, y: FloatArray, whole: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Thinned estimates in a scale's range, and a factor that keeps their error on that scale."""
    if link == Scale() or not link.is_valid(whole[np.isfinite(whole)]).all():
        return y, np.ones(y.shape)  # the model names any that it cannot take
    y = np.clip(y, *(whole + (1 - _LEAST_DISTANCE) * (end - whole) for end in link.bounds))
    slope = link.slope(whole)
    return y, np.divide(link.slope(y), slope, out=np.ones(y.shape), where=slope > 0)


def _normal_folds(
    sample: Sample, n_folds: int, rng: np.random.Generator
) -> tuple[list[Sample], FloatArray, FloatArray, FloatArray]:
    """The training samples, the held-out estimates, and the whole estimates with their variance."""
    kept = {key: each for key, each in sample.extras.items() if not key.startswith(_PRECISIONS)}
    if gather_columns(sample.extras, "y"):
        read = with_indicators(sample, Scale(), "error")[0]
        if len(read) < len(sample):
            raise ValueError("Some domains have no direct estimate at all. Leave them out of X.")
        y, covariance = read.extras["direct"], read.extras["covariance"]
    else:
        y = sample.y[:, None]
        covariance = to_floats(sample.extras["sampling_variance"], "sampling_variance")[
            :, None, None
        ]
        if not (np.isfinite(covariance) & (covariance > 0)).all():
            raise ValueError(
                "compare needs sampling variances that are all finite and above zero. Smooth them, "
                "leave those domains out of X, or for proportions pass effective_sample_size=."
            )
    variance, draws = covariance[:, 0, 0], np.empty((n_folds, *y.shape))
    draws[:, np.lexsort([variance, sample.y])] = rng.standard_normal(draws.shape)
    root = np.linalg.cholesky(covariance + np.isnan(y)[:, None] * np.eye(y.shape[1]))
    noise = np.sqrt(n_folds) * np.einsum("dkl,fdl->fdk", root, draws - draws.mean(axis=0))
    parts, growth = [], n_folds / (n_folds - 1)
    for trained in y - noise / (n_folds - 1):
        extras = kept | {"sampling_variance": variance * growth}
        if y.shape[1] > 1:
            extras |= {"direct": trained, "covariance": covariance * growth}
        parts.append(replace(sample.with_y(trained[:, 0]), extras=extras))
    return parts, (y + noise)[..., 0], y, variance


def _binomial_folds(
    sample: Sample, p: FloatArray, n: FloatArray, n_folds: int, rng: np.random.Generator
) -> tuple[list[Sample], FloatArray, FloatArray]:
    """Deal out the trials. Gives the training samples, and the folds' proportions and shares."""
    trials = np.clip(n.round(), 2, 1e8).astype(np.int64)
    hits = np.round(p * trials).astype(np.int64)
    sizes, found = np.empty((2, n_folds, len(p)))
    for i in np.lexsort([n, p]):
        dealt = rng.permutation((trials[i] + np.arange(n_folds)) // n_folds)
        sizes[:, i], found[:, i] = dealt, rng.multivariate_hypergeometric(dealt, hits[i])
    rounding, shares = p - hits / trials, sizes / trials
    trained = np.clip((hits - found) / (trials - sizes) + rounding, 0, 1)
    kept = {key: each for key, each in sample.extras.items() if not key.startswith(_PRECISIONS)}
    parts = [
        replace(sample.with_y(y), extras=kept | {"effective_sample_size": n * (1 - share)})
        for y, share in zip(trained, shares, strict=True)
    ]
    return parts, found / np.maximum(sizes, 1) + rounding, shares


def _poisson_folds(
    sample: Sample, n: FloatArray, n_folds: int, rng: np.random.Generator
) -> tuple[list[Sample], FloatArray]:
    """Deal out the events. A model of rates gets the variance that the overall rate would have."""
    y, order = sample.y, np.lexsort([n, sample.y])
    found = np.empty((n_folds, len(y)))
    found[:, order] = rng.multinomial(y[order].astype(np.int64), np.full(n_folds, 1 / n_folds)).T
    found += (y - found.sum(axis=0)) / n_folds
    size = n * (1 - 1 / n_folds)
    extras = {**sample.extras, "exposure": size, "sampling_variance": y.sum() / n.sum() / size}
    parts = [replace(sample.with_y((y - each) / size), extras=extras) for each in found]
    return parts, found * n_folds / n


def _judged_rows(sample: Sample, frame: DomainFrame) -> BoolArray:
    """Each domain's row at the frame's time, which by default is the latest."""
    if "time" not in sample.extras:
        return np.ones(len(sample), bool)
    _, times, _, timeline = read_periods(sample.extras["time"], sample.codes)
    name, wanted = sample.extra_names.get("time"), np.full(len(sample.domains), times.max())
    if name is not None and has_column(frame._table, name):
        codes = match(sample.domains, frame.domains)
        own = timeline.positions(get_column(frame._table, name, "time"))
        wanted[codes[codes >= 0]] = own[codes >= 0]
    return times == wanted[sample.codes]


def thinned(
    sample: Sample, frame: DomainFrame, models: list[Any], n_folds: int, rng: np.random.Generator
) -> tuple[list[Part], Criterion]:
    """The training parts, and the criterion of what they hold out."""
    extras, whole, shares = sample.extras, sample.y, np.full((n_folds, len(sample)), 1 / n_folds)
    leaves = [leaf for model in models for leaf in _area_models(model)]
    trials = with_trials(sample).extras["trials"] if "effective_sample_size" in extras else None
    if "exposure" in extras:
        if sum(key.startswith(_PRECISIONS) for key in extras) > 1 or (sample.y < 0).any():
            raise ValueError(
                "With exposure, y must be counts, and needs no variance or other size."
            )
        exposure = read_numbers(extras["exposure"], sample.X, "exposure", positive=True)
        whole = sample.y / exposure
        if any(isinstance(leaf, CountEBP) and leaf.family == "binomial" for leaf in leaves):
            if (whole > 1).any():
                raise ValueError("A binomial count cannot be above its exposure.")
            trials = exposure
    if trials is not None:
        samples, held_out, shares = _binomial_folds(sample, whole, trials, n_folds, rng)
        variance = whole * (1 - whole) / np.maximum(trials - 1, 1)
        smooth = np.maximum(variance, whole.mean() * (1 - whole.mean()) / trials)
    elif "exposure" in extras:
        samples, held_out = _poisson_folds(sample, exposure, n_folds, rng)
        variance, smooth = whole / exposure, np.maximum(whole, whole.mean()) / exposure
    else:
        samples, held_out, whole, variance = _normal_folds(sample, n_folds, rng)
        smooth = variance

    is_judged = _judged_rows(sample, frame) & np.isfinite(held_out[0])
    if np.bincount(sample.codes[is_judged], minlength=1).max() > 1:
        raise ValueError("compare needs one direct estimate per domain, or per domain and time=.")
    line = np.full(len(sample.domains) + 1, -1)
    line[sample.codes[is_judged]] = np.flatnonzero(is_judged)
    lines = line[match(sample.domains, frame.domains)]
    rows, lines = np.flatnonzero(lines >= 0), lines[lines >= 0]
    if not len(rows):
        raise ValueError("None of the survey's domains is in the frame. Check its labels and time.")
    criterion = Criterion(
        rows, held_out[:, lines], shares[:, lines], variance[lines], smooth[lines]
    )
    return [Part(each, whole, is_judged) for each in samples], criterion
