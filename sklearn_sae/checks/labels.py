"""Notice labels that are well formed, but probably do not mean what the user thinks."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._arrays import BoolArray
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..exceptions import LabelWarning, warn
from ..inputs.messages import first_few, listing, name_domains, show
from ..inputs.spelling import alike_pairs, is_text, typo_pairs

_TOTAL = re.compile(
    r"\W*(all|all (areas|\w+s)|overall|sum|national|nation|country|whole country|ensemble|insgesamt"
    r"|gesamt|totaal|totale|(.*\W)?(sub)?totals?(\W.*)?)\W*",
    re.IGNORECASE,
)
# Among more labels than this, only the ends are read: that is where a table has its total.
_LABELS_READ = 1000


def are_domains(rows: Rows) -> bool:
    """Whether the rows are a frame. That of an area-level model may be a table without sizes."""
    return rows.frame is not None or (not rows.unit_level and rows.labels.is_unique)


def named_as_totals(labels: pd.Index) -> BoolArray:
    """Which labels, or parts of a key, are words such as "Total" or "All"."""
    found = np.zeros(len(labels), dtype=bool)
    if is_text(labels):
        read = np.arange(len(labels)) if len(labels) <= _LABELS_READ else np.array([0, -1])
        for i, label in zip(read.tolist(), labels.take(read).tolist(), strict=True):
            parts = label if isinstance(label, tuple) else (label,)
            found[i] = any(isinstance(part, str) and _TOTAL.fullmatch(part) for part in parts)
    return found


def warn_of_total_in_survey(sample: Sample) -> None:
    """For direct estimates, which are often copied from a published table."""
    totals = named_as_totals(sample.domains)
    if totals.any():
        warn(
            f"The direct estimates include {listing(sample.domains[totals])}, which looks like a "
            "total of other rows but counts as a domain. Drop it from the survey and the frame.",
            LabelWarning,
        )


def warn_of_split_domains(sample: Sample) -> None:
    """Warn where a slip in a label may have made two domains of one.

    Real places can be spelt alike. So over time the two must never share a period; and among
    units, one must have very few rows beside the other.
    """
    domains, counts, periods = sample.domains, sample.counts, sample.extras.get("position")
    if counts.max() == 1 or not is_text(domains):
        return

    def is_split(pair: tuple[Hashable, Hashable]) -> bool:
        codes = [domains.get_loc(label) for label in pair]
        if periods is not None:
            return pd.Index(periods[np.isin(sample.codes, codes)]).is_unique
        return bool(counts[codes].min() <= min(2, counts[codes].max() / 3))

    pairs = alike_pairs(domains, domains)
    if periods is not None and not pairs:
        pairs = typo_pairs(domains[2 * counts < counts.max()], domains)
    if pairs := list(filter(is_split, pairs)):
        shown = first_few((f"{show(a)} and {show(b)}" for a, b in pairs), len(pairs))
        warn(
            f"These labels in the survey nearly match, yet count as different domains: {shown}. "
            "If they are one domain, spell it one way.",
            LabelWarning,
        )


def warn_of_changed_labels(sample: Sample, rows: Rows) -> None:
    """Warn where a survey's domain may be in the frame under another label."""
    if not are_domains(rows) or not sample.labelled:
        return
    matched, count = np.count_nonzero(rows.in_sample), len(sample.domains)
    if matched == count == len(rows) or not matched:
        return
    absent = sample.domains.delete(rows.codes[rows.in_sample])
    unsampled = rows.labels[~rows.in_sample]
    # A frame of only some of the domains is no cause for doubt.
    if len(absent) and len(unsampled) and matched >= count / 2:
        warn(
            f"The survey has {name_domains(absent)} that the frame lacks, and the frame has "
            f"{name_domains(unsampled)} without a sample. If a domain was renamed, recoded, split "
            "or merged, it now counts as unsampled: give it one label in both. If not, add the "
            "survey's domains to the frame, and select afterwards.",
            LabelWarning,
        )
    elif pairs := alike_pairs(absent.append(unsampled), rows.labels[rows.in_sample]):
        shown = first_few((f"{show(a)} and {show(b)}" for a, b in pairs), len(pairs))
        warn(
            f"These labels differ only in accents or punctuation, yet count as different domains, "
            f"and the first of each pair is in only the survey or only the frame: {shown}. If they "
            "are one domain, spell it one way.",
            LabelWarning,
        )
