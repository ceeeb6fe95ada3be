"""One REML fit with domain and cluster effects, beside lme4, and its MSE."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from _measure import best_time, verdict

from sklearn_sae import EBLUP, DomainFrame, estimate


def survey(n_units, n_domains):
    """Five features, and clusters of about ten units, in random row order."""
    rng = np.random.default_rng(0)
    clusters = rng.integers(n_units // 10, size=n_units)
    domains = rng.integers(n_domains, size=n_units // 10)[clusters]
    X = rng.normal(size=(n_units, 5))
    effects = rng.normal(0, 0.5, n_domains)[domains] + rng.normal(0, 0.5, n_units // 10)[clusters]
    return X, rng.normal(X.sum(axis=1) + effects), domains, clusters


def lme4(X, y, domains, clusters):
    """Seconds and the three variances; nothing where R or lme4 is missing."""
    if shutil.which("Rscript") is None:
        return []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "survey.bin"
        np.vstack([y, domains, clusters, X.T]).tofile(path)
        command = ["Rscript", Path(__file__).with_name("two_level.R"), path, str(len(y))]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [float(word) for word in output.split()]


def compare(n_units, n_domains):
    X, y, domains, clusters = data = survey(n_units, n_domains)
    model = EBLUP()
    ours = best_time(lambda: model.fit(X, y, domains, clusters=clusters))
    counts = 5 * pd.Series(clusters).groupby(domains).nunique()
    means = pd.DataFrame(X).groupby(domains).mean()
    frame = DomainFrame(means, counts.index, 100 * counts, n_clusters=counts)
    with_mse = best_time(lambda: estimate(model.fit(X, y, domains, clusters=clusters), frame))
    print(f"Two-level REML: {n_units:,} units, {n_units // 10:,} clusters, {n_domains:,} domains")
    print(f"  sklearn_sae: {ours:.4f} s, and {with_mse:.3f} s with the table of MSEs")
    if not (found := lme4(*data)):
        print("  lme4 is not installed: skipped")
        return
    variances = model.sigma2_u_, model.sigma2_cluster_, model.sigma2_e_
    gap = np.abs(np.divide(found[1:], variances) - 1).max()
    print(f"  lme4: {found[0]:.3f} s; the variances differ by {gap:.0e}")
    verdict("times as fast", found[0] / ours, at_least=50)


if __name__ == "__main__":
    compare(10_000, 100)
    compare(1_000_000, 3_000)
