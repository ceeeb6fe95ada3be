"""
Corn by county
==============

A 1978 survey measured the corn in 37 segments of land in 12 Iowa counties: too few for a direct
estimate, since three counties have a single segment. Satellite pixel counts are known for every
segment, so a model can borrow strength (Battese, Harter and Fuller 1988).
"""

import sys
import warnings
from pathlib import Path

from sklearn.pipeline import make_pipeline

from sklearn_sae import (
    EBLUP,
    BackTransform,
    Direct,
    LogTransform,
    RatioBenchmark,
    datasets,
    estimate,
)

warnings.showwarning = lambda message, *_: print(f"Note: {message}")
corn = datasets.load_corn()

# %%
# The EBLUP beside the direct estimates, in hectares per segment, with 95% intervals.
direct = estimate(Direct().fit(corn.X, corn.y), corn.frame)
eblup = estimate(EBLUP().fit(corn.X, corn.y), corn.frame)

table = eblup[["n", "N"]].assign(
    direct=direct["estimate"],
    direct_lower=direct["lower"],
    direct_upper=direct["upper"],
    eblup=eblup["estimate"],
    lower=eblup["lower"],
    upper=eblup["upper"],
)
print(f"\nHectares of corn per segment, with 95% intervals\n{table.round(1).to_string()}\n")

# %%
# A model on the log scale, transformed back, and made to add up to the survey's own total. The
# error is that of the final number: the bootstrap runs all four steps again.
model = make_pipeline(LogTransform(), EBLUP(), BackTransform(), RatioBenchmark())
chain = estimate(model.fit(corn.X, corn.y), corn.frame, random_state=0)

shown = chain[["estimate", "lower", "upper", "cv", "total"]].round({"cv": 3, "total": 0})
print("\nLog, EBLUP, back-transform and benchmark")
print(shown.round({"estimate": 1, "lower": 1, "upper": 1}).to_string())
print(f"\nSum of the county totals: {chain['total'].sum():,.1f}")
print(f"The survey's own total:   {corn.y.mean() * corn.frame.sizes.sum():,.1f}")

# %%
# Given a folder, as in ``python corn.py reports``, the script also writes a report there: a web
# page and a workbook with the estimates, their checks and every warning.
if sys.argv[1:]:
    from sklearn_sae import report

    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="ignore"):  # printed above, and listed in the report
        result = report(model, corn.frame, title="Hectares of corn per segment, by county")
    result.to_html(folder / "corn.html")
    result.to_excel(folder / "corn.xlsx")
    print(f"\nThe report is in {(folder / 'corn.html').resolve()}, with corn.xlsx beside it.")
