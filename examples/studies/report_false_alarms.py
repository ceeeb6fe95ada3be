"""How often does a report ask to look into a model that is sound?

python examples/studies/report_false_alarms.py [surveys]

The check of precision is left out: it describes the survey's size, and tests nothing.
"""

import sys
import warnings

import pandas as pd
from ranks_and_exceedance import eblup, fay_herriot, head_count

import sklearn_sae as sae

warnings.simplefilter("ignore", sae.SmallAreaWarning)
for case in (eblup, fay_herriot, head_count):
    doubts = []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 200):
        model, frame, _ = case(seed)
        checks = sae.report(model, frame, n_resamples=50).diagnostics.set_index("check")
        doubts.append(checks["verdict"].iloc[1:] == "look into this")
    table = pd.DataFrame(doubts)
    print(f"\n{case.__name__}: some check in {table.any(axis=1).mean():.1%} of surveys")
    print(table.mean().to_string(), flush=True)
