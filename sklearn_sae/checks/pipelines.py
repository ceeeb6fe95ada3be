"""Notice what a scikit-learn tool has done to the input on its way to the model."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from .._arrays import FloatArray
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import FrameMismatchWarning, LabelWarning, SizeWarning, warn
from ..inputs.labels import factorize, named_columns
from ..inputs.messages import listing
from ..inputs.tables import index_of

_FEW_DOMAINS = 5
_CHANCE = 0.01


def warn_if_groups_clash(X: object, groups: object, sample: Sample) -> None:
    """Under metadata routing, the groups meant for a splitter reach the model too."""
    index = index_of(X)
    if groups is None or index is None or None in index.names or index.is_unique:
        return
    if not isinstance(X, pd.DataFrame) or named_columns(groups, X) is not None:
        return
    own = factorize(index, "the index")
    if np.array_equal(pd.factorize(own.codes)[0], pd.factorize(sample.codes)[0]):
        return
    warn(
        f"groups makes {len(sample.domains)} domains and is used, but X's index "
        f"{listing(index.names)} makes {len(own.values)} others. Metadata routing sends the groups "
        "of a splitter such as GroupKFold to the model too. If they are for the splitter, pass "
        "cv=list(splitter.split(X, groups=groups)) instead. If they are the domains, drop the "
        "index, or say so with set_fit_request(groups=True).",
        LabelWarning,
    )


def warn_if_sizes_were_dropped(sample: Sample, rows: Rows) -> None:
    """Warn of rows without sizes that look like a frame: one per domain, and smooth like means."""
    if rows.sizes is not None or not rows.unit_level or "X" not in rows._memo:
        return
    seen, count = rows.in_sample, len(sample.domains)
    if seen.sum() < max(_FEW_DOMAINS, count / 2) or len(sample) < 2 * count:
        return
    if not rows.labels.is_unique or not sample.X.shape[1]:
        return
    codes, chances = rows.codes[seen], []
    for units, given in zip(sample.X.T, rows.X[seen].T, strict=True):
        means = sample.sums(units) / sample.counts
        within = np.sum((units - means[sample.codes]) ** 2) / (len(sample) - count)
        if within <= 1e-12 * units.var():
            continue
        if np.isin(units, (0, 1)).all():  # a unit's indicator is 0 or 1, and a domain's a share
            chances.append(float(np.isin(given, (0, 1)).all()))
            continue
        # A new unit lies this far from its domain's sample mean; the domain's own mean is closer.
        ratio = np.mean((given - means[codes]) ** 2 / (1 + 1 / sample.counts[codes])) / within
        # Few degrees of freedom, since a skewed feature often falls short of its variance.
        chances.append(special.fdtr(len(codes) / 2, len(sample) - count, ratio))
    # Features that never vary within domains cannot tell, and then only a full list of them does.
    if np.median(chances) < _CHANCE if chances else seen.sum() == count:
        warn(
            "These rows have no sizes, so each is predicted as a single new unit. But there is one "
            "per domain, and their features look like the domains' means. For domain means, give "
            "the sizes in a column N. In a stock pipeline, a transformer such as ColumnTransformer "
            "drops that column: use sklearn_sae.make_pipeline.",
            SizeWarning,
        )


def warn_if_untransformed(sample: Sample, rows: Rows) -> None:
    """Warn when a model taken out of its pipeline is given features that skipped a transformer."""
    fitted, used = sample.features, rows.features
    if fitted is None or used is None or fitted.encoder is None or used.encoder is not None:
        return
    if "X" not in rows._memo:
        return

    def distance(X: FloatArray) -> float:
        spread = sample.X.std(axis=0)
        gaps = np.abs(X.mean(axis=0) - sample.X.mean(axis=0))
        return float(np.max(gaps / np.where(spread > 0, spread, np.inf)))

    try:
        transformed = replace(rows, features=fitted, _memo={}).X
    except (ValueError, TypeError):  # then they cannot be the original features
        return
    if distance(rows.X) > 0.5 + 3 * distance(transformed):
        names = [type(each).__name__ for each in fitted.encoder.transformers]
        warn(
            f"{rows.owner} was called without the {listing(names)} before it, and so takes "
            "transformed features. These look untransformed. Use the whole pipeline.",
            FrameMismatchWarning,
        )
