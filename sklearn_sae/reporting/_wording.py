"""The words that the page and the workbook share, and their replacement by the user's own."""

import re
from collections.abc import Mapping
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
AT_RISK = "The figure could disclose a respondent. Do not publish it."

_NUMBER = re.compile(r"(?<![\w{.-])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
_PLACE = re.compile(r"\{(\d+)\}")
_SETTINGS = {"language": "en", "decimal mark": ".", "thousands mark": ","}


class Wording:
    """Looks a text up by its English, in which ``{0}``, ``{1}`` and so on stand for its numbers.

    ``used`` gathers every text that was asked for, with what it became.
    """

    def __init__(self, replacements: Mapping[str, str] | None = None) -> None:
        given = {} if replacements is None else replacements
        if not isinstance(given, Mapping) or not all(
            isinstance(text, str) for pair in given.items() for text in pair
        ):
            raise TypeError(
                "wording must be a dict from English texts to your own, such as "
                "{'Estimate': 'Estimation'}. Report.phrases() lists them."
            )
        for english, own in given.items():
            if set(_PLACE.findall(own)) != set(_PLACE.findall(english)):
                raise ValueError(f"wording must keep the numbered places of {english!r}: {own!r}.")
        self.given = dict(given)
        self.used = {name: given.get(name, default) for name, default in _SETTINGS.items()}
        self.language, self.decimal, self.thousands = self.used.values()
        if not self.decimal or self.decimal == self.thousands:
            raise ValueError("wording needs a 'decimal mark' that is not its 'thousands mark'.")
        self._marks = str.maketrans({".": self.decimal, ",": self.thousands})

    def __call__(self, text: str) -> str:
        numbers, places = _NUMBER.findall(text), iter(range(len(text)))
        key = text if text in self.given else _NUMBER.sub(lambda _: f"{{{next(places)}}}", text)
        own = self.used[key] = self.given.get(key, key)
        if key == text or key not in self.given:
            return self.given.get(key, text)
        return _PLACE.sub(lambda place: self.number(numbers[int(place[1])]), own)

    def label(self, text: str) -> str:
        """A name from the user's data, whose digits are no numbers."""
        return self.used.setdefault(text, self.given.get(text, text))

    def number(self, text: str) -> str:
        """With the user's marks."""
        return text.translate(self._marks)


def label_columns(index: pd.Index) -> dict[str, list[Any]]:
    """Each level of an index under a name of its own."""
    columns: dict[str, list[Any]] = {}
    for level, name in enumerate(index.names):
        heading = "domain" if name is None else str(name)
        heading = f"{heading} {level + 1}" if heading in columns else heading
        columns[heading] = list(index.get_level_values(level))
    return columns
