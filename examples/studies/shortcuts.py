"""What EBP's shortcuts change: each MSE over that of simulating every unit, on Austrian data.

Reads ``../shared``, beside the checkout. Usage: ``python shortcuts.py [replicates]``.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_sae as sae

sys.path.append(str(Path(__file__).resolve().parents[1] / "speed"))
from _poverty_job import TEN, austria, in_villages, poverty_map

N_RESAMPLES = int(sys.argv[1]) if len(sys.argv) > 1 else 600

warnings.simplefilter("ignore", sae.SmallAreaWarning)
plain_data = austria()
quarter = pd.qcut(plain_data.census["domain"].value_counts(), 4, labels=False)
for name, data, errors in [
    ("Defaults", plain_data, "auto"),
    ("Normal errors", plain_data, "normal"),
    ("Clusters and empirical errors", in_villages(plain_data), "empirical"),
]:
    plain, short = (
        poverty_map(data, TEN, n_resamples=N_RESAMPLES, errors=errors, shortcuts=shortcuts)["mse"]
        for shortcuts in (False, True)
    )
    logs = np.log(short / plain).unstack("indicator")[TEN]
    means = logs.groupby(quarter).mean().T.add_prefix("quarter ").assign(all=logs.mean())
    print(f"{name}: geometric means over the districts, by size from the smallest")
    print(np.exp(means).round(3), end="\n\n", flush=True)
