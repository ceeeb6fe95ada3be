"""A table of 10,000 subgroups from a census of a million, beside the table of its domains."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from _measure import cpu_time, verdict

import sklearn_sae as sae

SIZE, DISTRICTS = 1_000_000, 1000

rng = np.random.default_rng(0)
census = pd.DataFrame({"district": rng.integers(DISTRICTS, size=SIZE), "x": rng.normal(size=SIZE)})
census["sex"], census["age"] = (
    pd.Categorical(rng.choice(["f", "m"], SIZE)),
    rng.integers(5, size=SIZE),
)
logs = 0.4 * census["x"] + 0.3 * (census["sex"] == "m") + 0.1 * census["age"]
logs += rng.normal(0, 0.3, DISTRICTS)[census["district"]] + rng.normal(0, 0.5, SIZE)
survey, frame = (
    census.sample(20_000, random_state=0),
    sae.DomainFrame.from_units(census, "district"),
)
logs = logs[survey.index]
CHAINS = {
    "EBLUP": (sae.EBLUP(), logs),
    "Head count": (sae.make_pipeline(sae.LogTransform(), sae.EBP("head_count")), np.exp(logs)),
    "Binomial GLMM": (sae.GLMM("binomial"), (logs > 0.5) * 1),
}

warnings.simplefilter("ignore", sae.exceptions.SmallAreaWarning)
for name, (model, y) in CHAINS.items():
    table = partial(sae.estimate, model.fit(survey, y, groups="district"), frame, random_state=0)
    jobs = table, partial(table, by=["district", "sex", "age"])
    domains, subgroups = (cpu_time(job, 10 if name == "EBLUP" else 2) for job in jobs)
    print(f"{name}: {domains:.2f} s for the domains, and {subgroups:.2f} s for the subgroups")
    verdict("Subgroups over domains", subgroups / domains, at_most=3)
