"""The Austrian poverty map beside svy-sae, on the six indicators that both have built in.

Both use Box-Cox, 50 draws and 50 replicates, and both have compiled their code beforehand.
"""

import sys
import warnings
from functools import partial

import numpy as np
from _measure import best_time
from _poverty_job import austria, poverty_map

try:
    import polars as pl
    from svy_sae.core.enumerations import Indicator
    from svy_sae.models import UnitLevel
except ImportError:
    print("  svy-sae, which needs Python 3.12 or later, is not installed: skipped")
    sys.exit()

SIX = {
    "mean": Indicator.MEAN,
    "head_count": Indicator.POVERTY_HEADCOUNT,
    "poverty_gap": Indicator.POVERTY_GAP,
    "median": Indicator.MEDIAN,
    "gini": Indicator.GINI,
    "quintile_share": Indicator.QSR,
}

warnings.simplefilter("ignore")
data = austria()
survey, census = (
    pl.from_pandas(table.astype({"domain": str}))
    for table in (data.survey.reset_index(), data.census)
)
peer_results = []


def peer():
    found = UnitLevel(survey).ebp(
        "income",
        x=data.features,
        area="domain",
        pop_data=census,
        transformation="boxcox",
        indicators=list(SIX.values()),
        threshold=data.line,
        n_mc=50,
        n_reps=50,
        rstate=0,
    )
    peer_results.append(found.prediction)


print("Six indicators, Box-Cox, 50 draws and 50 replicates")
theirs = best_time(peer)
print(f"  svy-sae: {theirs:.2f} s")
# svy-sae takes the errors as normal, and predicts the sampled households like any others.
same_model = partial(poverty_map, data, list(SIX), errors="normal", keep_observed=False)
for name, job in [("defaults", partial(poverty_map, data, list(SIX))), ("its model", same_model)]:
    ours = best_time(job)
    print(f"  sklearn_sae, with {name}: {ours:.2f} s, {theirs / ours:.1f} times as fast")

print("  median gap between the two's estimates under that model")
table = same_model()["estimate"]
for name, indicator in SIX.items():
    found = {each.area: each.pred for each in peer_results[0] if each.indicator == indicator}
    gaps = [abs(found[str(domain)] / value - 1) for domain, value in table[name].items()]
    print(f"    {name:16}{np.median(gaps):6.1%}")
