"""The time to choose among 100 features on 20,000 units, in plain fits of the same model."""

import warnings

import numpy as np
import pandas as pd
from _measure import cpu_time

import sklearn_sae as sae
from sklearn_sae.feature_selection import LassoSelection, StepwiseSelection


def seconds(model, X, y, **params):
    return cpu_time(lambda: model.fit(X, y, **params), 3)


def main():
    warnings.simplefilter("ignore", sae.SmallAreaWarning)
    rng = np.random.default_rng(0)
    village = np.arange(20_000) // 10
    domain = village // 10
    X = rng.normal(size=(20_000, 100)) + rng.normal(0, 0.5, (200, 100))[domain]
    X = pd.DataFrame(X, pd.Index(domain, name="domain")).add_prefix("x")
    y = X.iloc[:, :10] @ np.linspace(0.1, 0.5, 10) + rng.normal(size=20_000)
    y += rng.normal(0, 0.4, 200)[domain] + rng.normal(0, 0.3, 2000)[village]
    cases = {
        "EBLUP": (sae.EBLUP(), y, {}),
        "EBLUP with clusters": (sae.EBLUP(), y, {"clusters": village}),
        "RobustEBLUP": (sae.RobustEBLUP(), y, {}),
        "LogisticEBP": (sae.LogisticEBP(), y > 0, {}),
    }
    for name, (model, values, params) in cases.items():
        on_all = seconds(model, X, values, **params)
        for selector in StepwiseSelection(model), LassoSelection(model):
            spent = seconds(selector, X, values, **params)
            on_chosen = seconds(model, X[selector.selected_], values, **params)
            print(
                f"{name}, {type(selector).__name__}: {spent:.2f} s, or {spent / on_all:.1f} fits "
                f"on all features and {spent / on_chosen:.1f} on the chosen ones"
            )


if __name__ == "__main__":
    main()
