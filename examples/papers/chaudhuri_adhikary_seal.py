"""Chaudhuri, Adhikary and Seal (1997). Usage: chaudhuri_adhikary_seal.py [SAMPLES]"""

from functools import partial

import numpy as np
from _common import run, with_intervals
from _populations import Payroll

import sklearn_sae as sae
from sklearn_sae.model_selection import simulate

PAYROLL = Payroll(np.random.default_rng(1997))
CELLS, WANTED = PAYROLL.cells, PAYROLL.reported
MEASURES = {"coverage": "ACP", "average_cv": "ACV", "relative_efficiency": "RE"}


def direct(data):
    """A band that the sample misses has a total of 0, with a variance of 0."""
    totals = data.totals.reindex(WANTED.index, fill_value=0)
    return with_intervals(totals["total"], np.sqrt(totals["variance"]), WANTED.index)


def shrunk(data, **options):
    model, results = sae.FayHerriot("moments", fit_intercept=False, **options), []
    gross, (y, variance) = CELLS[["gross"]].to_numpy(), data.totals.to_numpy().T
    for month, wanted in WANTED.index.groupby(WANTED["month"]).items():
        now = data.X["month"].to_numpy() == month
        seen = data.groups[now]
        model.fit(gross[seen], y[now], seen, sampling_variance=variance[now])
        results.append(model.predict(gross[wanted], wanted, return_std=True))
    return with_intervals(*np.hstack(results), WANTED.index)


def filtered(data, **options):
    model = sae.KalmanFilter(**{"drift": "slope_variance", "shrink": True} | options)
    model.fit(data.X, data.y, "band", time="month", sampling_variance=data.sampling_variance)
    return with_intervals(*model.predict(WANTED, return_std=True), WANTED.index)


def report(models, count):
    study = simulate(models, PAYROLL, n_replicates=count, random_state=0, n_jobs=-1)
    table = study.summary(baseline="direct", per_domain=True)[list(MEASURES)] * [100, 100, 1]
    table = table.rename(columns=MEASURES).unstack("model", sort=False).loc[WANTED.index]
    _, shrunken, over_time = models
    table["RE", "Kalman over EB"] = table["RE", over_time] / table["RE", shrunken]
    for month, name in {2: "June", 5: "September"}.items():
        bands = table.set_axis(WANTED["size"])[(WANTED["month"] == month).to_numpy()]
        large = bands.index >= 30  # as in the paper's tables
        print(f"\n{name}, {count} samples\n{bands[large].round(1).to_string()}")
        for which, part in {"those": bands[large], "the smaller": bands[~large]}.items():
            medians = part.median().unstack(0, sort=False).round(1)
            print(f"Median over {which} {len(part)} bands\n{medians.to_string()}")


def main(count=10_000):
    report({"direct": direct, "EB": shrunk, "Kalman": filtered}, count)
    printed = partial(shrunk, mse_formula="prasad_rao")
    state_space = partial(filtered, drift="ml", shrink=False)
    report({"direct": direct, "EB printed": printed, "Kalman ML": state_space}, count // 10)


if __name__ == "__main__":
    run(main)
