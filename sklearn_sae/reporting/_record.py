"""How the numbers came about: every warning, the seed and the versions."""

import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from importlib import import_module
from typing import Any

import pandas as pd

from ..carriers.estimates import Estimates
from ..exceptions import collect_warnings, warn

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


def about(notes: Mapping[Any, Any], seed: int, min_units: int) -> dict[str, str]:
    """What it takes to get the same numbers again. ``notes`` are the table's ``attrs``."""
    entries = {
        "Made on": date.today().isoformat(),
        "Errors": _METHODS[notes["mse"]].format(**notes),
        "Intervals": f"{100 * notes['level']:g}%, for each domain by itself",
    }
    if min_units > 1:
        entries["Disclosure"] = f"No figure rests only on a sample of fewer than {min_units} units"
    versions = {name: import_module(module).__version__ for name, module in _LIBRARIES.items()}
    return entries | {"Seed": str(seed)} | versions | {"Python": platform.python_version()}
