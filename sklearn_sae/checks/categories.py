"""Notice a column of numbers that arrived as a category."""

import pandas as pd

from ..carriers.sample import Sample
from ..exceptions import FeatureTypeWarning, warn

_MANY_LEVELS = 15
_MOSTLY = 0.75


def warn_of_numbers_as_categories(sample: Sample) -> None:
    """Readers of labelled SPSS and Stata files give an age with one label as a category."""
    features = sample.features
    if features is None or features.first_level is None:
        return
    found = []
    for j, levels in features.levels.items():
        # Codes of regions are numbers too, but each holds several whole domains.
        is_region = j not in features.varying and len(levels) <= len(sample.domains) / 2
        if len(levels) >= _MANY_LEVELS and not is_region:
            numbers = pd.to_numeric(pd.Series(levels.astype(str)), errors="coerce")
            if numbers.notna().mean() >= _MOSTLY:
                found.append(
                    f"Column {features.name(j)!r} is a category with {len(levels)} levels that are "
                    f"all or mostly numbers ({numbers.min():g} to {numbers.max():g})."
                )
    if found:
        warn(
            f"{' '.join(found)} Each level gets a coefficient of its own. If it is a quantity, "
            "replace any labels by numbers and convert it with astype(float). If the numbers are "
            "codes of categories, give the levels names.",
            FeatureTypeWarning,
        )
