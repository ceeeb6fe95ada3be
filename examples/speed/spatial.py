"""Spatial and repeated-survey models with their MSE: beside a dense Cholesky, and as they grow."""

import numpy as np
import pandas as pd
from _measure import cpu_time, peak_bytes, verdict
from scipy import linalg, sparse
from scipy.spatial import Delaunay

from sklearn_sae import RaoYu, SpatialFayHerriot, estimate

COUNT, PERIODS = 3000, 6


def spatial_job(count, **options):
    rng = np.random.default_rng(0)
    # Random points and their triangulation: about six neighbours each, as on a real map.
    starts, others = Delaunay(rng.random((count, 2))).vertex_neighbor_vertices
    W = sparse.csr_array((np.repeat(1 / np.diff(starts), np.diff(starts)), others, starts))
    X = pd.DataFrame(rng.normal(size=(count, 5))).add_prefix("x").rename_axis("domain")
    shocks, variance = rng.normal(size=count), rng.uniform(0.5, 2, count)
    effects = sparse.linalg.spsolve(sparse.eye_array(count).tocsr() - 0.6 * W, shocks)
    direct = X.sum(axis=1) + effects + rng.normal(0, np.sqrt(variance))
    model = SpatialFayHerriot(W, neighbour_labels=X.index, **options)
    return lambda: estimate(model.fit(X, direct, sampling_variance=variance), X)


def rao_yu_job(count):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"d": np.repeat(range(count), PERIODS), "t": [*range(PERIODS)] * count})
    table["x"], table["v"] = rng.normal(size=len(table)), rng.uniform(0.5, 2, len(table))
    root = np.linalg.cholesky(1 + linalg.toeplitz(0.5 ** np.arange(PERIODS)))
    effects = (rng.normal(size=(count, PERIODS)) @ root.T).ravel()
    table["y"] = rng.normal(table["x"] + effects, np.sqrt(table["v"]))
    return lambda: estimate(RaoYu().fit(table, "y", "d", time="t", sampling_variance="v"), table)


def report_growth(small, large, seconds, most_time, most_memory):
    verdict("time for ten times the domains", cpu_time(large, 1) / seconds, at_most=most_time)
    verdict(
        "memory for ten times the domains",
        peak_bytes(large) / peak_bytes(small),
        at_most=most_memory,
    )


dense = np.asfortranarray(np.eye(COUNT) + 0.1)
cholesky = cpu_time(lambda: linalg.cholesky(dense, lower=True, check_finite=False), 3)
print(f"One dense Cholesky factorisation of {COUNT:,} domains: {cholesky:.2f} CPU seconds")
for structure in ("sar", "bym2"):
    for method in ("auto", "bayes"):
        small, large = (
            spatial_job(n, structure=structure, method=method) for n in (COUNT, 10 * COUNT)
        )
        seconds = cpu_time(small, 2)  # the first run may compile
        print(f"SpatialFayHerriot, {structure}, {method}: {seconds:.2f} s")
        verdict("time in Cholesky factorisations", seconds / cholesky, at_most=5)
        report_growth(small, large, seconds, 40, 20)

small, large = rao_yu_job(1000), rao_yu_job(10_000)
seconds = cpu_time(small, 2)
print(f"RaoYu, 1,000 domains and {PERIODS} periods: {seconds:.2f} s")
report_growth(small, large, seconds, 12, 12)
