"""The headings and labels that the page and the workbook share."""

from typing import Any

import pandas as pd

STATISTICS = {
    "units": "Sampled units",
    "domains": "Sampled domains",
    "clusters": "Sampled clusters",
    "sigma2_u": "Variance between domains",
    "sigma2_cluster": "Variance between clusters",
    "sigma2_e": "Variance between units",
    "r_squared": "R squared: the features' share of the variance",
    "conditional_r_squared": "R squared, with the random effects",
    "log_likelihood": "Log-likelihood",
    "threshold": "Poverty line",
    "errors": "Distribution of the errors",
}
COLUMNS = {
    "estimate": "The domain's estimated mean, rate or other indicator.",
    "lower, upper": "The limits of the interval in which the true value probably lies.",
    "cv": "The coefficient of variation: the standard error as a fraction of the estimate.",
    "mse": "The mean squared error. Its square root is the standard error.",
    "n, N": "The number of units in the sample, and in the population.",
    "total": "The estimate times N, where that has a meaning.",
    "in_sample": "Whether the survey reached the domain. If not, only the model speaks for it.",
    "direct": "The estimate from the domain's own sample alone, with its limits and its CV.",
}


def label_columns(index: pd.Index) -> dict[str, list[Any]]:
    """Each level of an index under a name of its own."""
    columns: dict[str, list[Any]] = {}
    for level, name in enumerate(index.names):
        heading = "domain" if name is None else str(name)
        heading = f"{heading} {level + 1}" if heading in columns else heading
        columns[heading] = list(index.get_level_values(level))
    return columns
