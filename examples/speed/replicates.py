"""Domain means from replicate weights, beside one matrix product and beside R's survey."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from _measure import best_time, peak_bytes, time_ratio, verdict

from sklearn_sae import Direct, estimate
from sklearn_sae.sampling import ReplicateDesign

NAMES = [f"rep{r}" for r in range(1, 81)]
R_SCRIPT = """
if (!requireNamespace("survey", quietly = TRUE)) quit()
suppressMessages(library(survey))
files <- commandArgs(TRUE)
rows <- read.csv(files[1])
seconds <- system.time({
  design <- svrepdesign(data = rows, weights = ~w, repweights = "rep[0-9]+", type = "other",
                        scale = 4 / 80, rscales = rep(1, 80), mse = TRUE)
  means <- svyby(~y, ~domain, design, svymean)
})[["elapsed"]]
write.csv(data.frame(estimate = coef(means), mse = SE(means)^2, seconds), files[2])
"""


def make_survey(n_rows, n_domains):
    rng = np.random.default_rng(0)
    weights = rng.uniform(20, 200, n_rows)
    factors = 1 + np.array([-1, 0, 0, 1]) / np.sqrt(2)
    replicates = factors[rng.integers(4, size=(n_rows, 80), dtype=np.int8)]
    replicates *= weights[:, None]
    return rng.normal(size=n_rows), rng.integers(n_domains, size=n_rows), weights, replicates


def means(y, domain, weights, replicates):
    design = ReplicateDesign(weights=weights, replicates=replicates, method="successive_difference")
    return estimate(Direct().fit(None, y, domain, design=design))


def beside_a_product():
    y, domain, weights, replicates = make_survey(1_000_000, 3000)
    print("Design, fit and table: 3,000 domains, 1,000,000 rows, 80 replicates")
    for name, layout in {"an array": np.asarray, "a data frame": pd.DataFrame}.items():
        table = layout(replicates)

        def job(table=table):
            return means(y, domain, weights, table)

        ratio = time_ratio(job, lambda: replicates.T @ y)
        verdict(f"from {name}, {best_time(job):.3f} s, over replicates.T @ y", ratio, at_most=5)
        verdict("memory over the replicates'", peak_bytes(job) / replicates.nbytes, at_most=0.5)


def beside_r():
    rscript = shutil.which("Rscript")
    if rscript is None:
        print("Rscript is not on the PATH, so the comparison with survey::svyby is left out.")
        return
    y, domain, weights, replicates = survey = make_survey(50_000, 150)
    with tempfile.TemporaryDirectory() as folder:
        script, rows, results = (Path(folder, name) for name in ("job.R", "in.csv", "out.csv"))
        script.write_text(R_SCRIPT)
        table = pd.DataFrame(replicates, columns=NAMES).assign(y=y, domain=domain, w=weights)
        table.to_csv(rows, index=False)
        subprocess.run([rscript, script, rows, results], check=True)
        if not results.exists():
            print("R has no package survey, so the comparison with survey::svyby is left out.")
            return
        theirs = pd.read_csv(results)
    columns, seconds = ["estimate", "mse"], best_time(lambda: means(*survey))
    np.testing.assert_allclose(means(*survey)[columns], theirs[columns], rtol=1e-8)
    slow = theirs["seconds"][0]
    print(f"150 domains, 50,000 rows: {seconds:.3f} s, and survey::svyby {slow:.1f} s")
    print(f"  the same numbers, {slow / seconds:,.0f} times as fast")


beside_a_product()
beside_r()
