"""Small surveys that several tests of designs and direct estimates share."""

import numpy as np
import pandas as pd

from sklearn_sae.sampling import ReplicateDesign, SurveyDesign

KINDS = ["jk1", "jkn", "brr", "fay", "bootstrap", "successive_difference"]


def paired_survey(seed=0, n_strata=10, per_cluster=8):
    """Two clusters in each stratum, and three domains that cut across them."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(2 * n_strata), per_cluster)
    x = rng.uniform(1, 3, len(psu))
    survey = pd.DataFrame(
        {
            "stratum": psu // 2,
            "psu": psu,
            "domain": rng.choice(list("abc"), len(psu)),
            "sex": rng.choice(list("fm"), len(psu)),
            "w": rng.uniform(10, 30, len(psu)),
            "x": x,
            "y": 6 + 2 * x + rng.normal(size=2 * n_strata)[psu] + rng.normal(size=len(psu)),
        }
    )
    return survey, SurveyDesign(survey, weights="w", strata="stratum", clusters="psu")


def reference_replicates(reference, kind, flipped):
    """A survey, its design, R's results, and the suffix of the variances for that centre."""
    survey, fit = reference(f"replicates/{kind}.csv"), reference("replicates/fit.json")[kind]
    design = ReplicateDesign(
        survey,
        weights="weight",
        replicates=r"rep\d+",
        method=kind,
        rho=fit.get("rho"),
        replicate_scales=fit["rscales"] if kind == "jkn" else None,
        centre="estimate" if fit["mse"] != flipped else "mean",
    )
    expected = reference(f"replicates/expected_{kind}.csv").set_index("domain")
    return survey, design, expected.drop("all", errors="ignore"), "_other_centre" * flipped
