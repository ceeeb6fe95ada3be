"""How the numbers came about: every warning, the seed and the versions."""

import platform
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from importlib import import_module
from typing import Any

import pandas as pd

from ..carriers.estimates import Estimates
from ..exceptions import collect_warnings, warn
from ..models._common.summary import Summary
from ._risk import Rules

_LIBRARIES = {
    "sklearn-sae": "sklearn_sae",
    "scikit-learn": "sklearn",
    "NumPy": "numpy",
    "SciPy": "scipy",
    "pandas": "pandas",
    "Numba": "numba",
}
_METHODS = {
    "analytic": "By formula",
    "jackknife": "By the jackknife",
    "posterior": "From {n_resamples:,} joint draws of the posterior distribution",
    "bootstrap": "By the bootstrap, with {n_resamples:,} replicates, of which {n_failed:,} failed",
    None: "Not computed",
}


class WarningLog:
    """The warnings of each stage of the work."""

    def __init__(self) -> None:
        self._entries: list[tuple[str, str, str]] = []

    @contextmanager
    def stage(self, name: str, pass_on: bool = True) -> Iterator[None]:
        """Note the warnings of a block, whatever the user's filters say of them."""
        with collect_warnings() as caught:
            yield
        for each in caught:
            self._entries.append((name, type(each).__name__, str(each)))
        for text, kind in dict.fromkeys((str(each), type(each)) for each in caught if pass_on):
            warn(text, kind)

    def table(self, model: Any, chain: Estimates) -> pd.DataFrame:
        """With those of the fit first, and each message once."""
        kept = [vars(each).get("_fit_warnings") for each in (model, *chain.steps)]
        fit = [("Fit", *entry) for entries in kept for entry in entries or ()]
        if kept[-1] is None:
            text = "The release that fitted this model kept no warnings. Fit again to see them."
            fit.append(("Fit", "Unknown", text))
        table = pd.DataFrame(fit + self._entries, columns=["stage", "kind", "message"])
        return table.drop_duplicates(["kind", "message"], ignore_index=True)


def about(
    notes: Mapping[Any, Any], seed: int, changes: float | None, disclosure: str
) -> dict[str, str]:
    """What it takes to get the same numbers again. ``notes`` are the table's ``attrs``."""
    entries = {
        "Made on": date.today().isoformat(),
        "Errors": _METHODS[notes["mse"]].format(**notes),
        "Intervals": f"{100 * notes['level']:g}%, for each domain by itself",
        "Disclosure": disclosure,
        "Seed": str(seed),
    }
    if changes is not None:
        entries["Reliability flags"] = f"Another seed would change about {changes:,.0f} of them"
    versions = {name: import_module(module).__version__ for name, module in _LIBRARIES.items()}
    return entries | versions | {"Python": platform.python_version()}


def rules_applied(rules: Rules, knows_counts: bool, knows_values: bool, suppress: bool) -> str:
    """What was checked, and what could not be. It never says that the rest is safe."""
    # The value of p stays out of a published report: it would bound the blank cells.
    rule = "the p% rule" if suppress else f"the p% rule with p = {rules.p_percent:g}"
    checks = {
        f"a minimum of {rules.min_units} respondents": knows_counts and rules.min_units > 1,
        rule: knows_values and rules.p_percent > 0,
    }
    made = " and ".join(name for name, is_made in checks.items() if is_made)
    if not made:
        return "Not checked. Any figure may disclose a respondent."
    action = "are blank, with others that shield them" if suppress else "are marked, not protected"
    gap = "" if checks[rule] else " Whether one respondent dominates a figure was not checked."
    return f"Figures at risk under {made} {action}.{gap} Other risks may remain."


def without_figures(warnings: pd.DataFrame, summary: Summary) -> tuple[pd.DataFrame, Summary]:
    """A warning may quote a blank figure. A target or a coefficient can be a sum of them."""
    text = "The text is left out, since it may quote a figure that is blank here."
    steps = tuple(re.sub(r"(?<=target=)[-\d][^,)]*", "<number>", step) for step in summary.steps)
    return warnings.assign(message=text), replace(
        summary, steps=steps, coefficients=summary.coefficients[:0]
    )
