"""What a release stores beyond one default chain per step.

Each record holds its objects as a pickle of their own. So one that no longer loads fails alone,
and a frame is stored as it was before the results were computed from it.
"""

import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import sklearn_sae as sae
from sklearn_sae import DomainFrame, sampling
from tests.catalogue import STEPS
from tests.contract.cases import RESULTS, Case
from tests.stored import options
from tests.stored.inputs import FEATURES, LINE, domain_means, inputs, make_population, make_survey

# Enough replicates to show that a bootstrap runs. Its numbers are not compared.
FEW_REPLICATES = {"n_resamples": 3, "random_state": 0}
INDICATORS = ["mean", "head_count", "poverty_gap", "poverty_severity", "median", "quantile_10"]
INDICATORS += ["gini", "quintile_share"]


def make_plans(population):
    in_a_row = [(i, i + 1) for i in range(len(population) - 1)]
    return {
        "simple random": sampling.SimpleRandom(96),
        "stratified": sampling.Stratified({"north": 60, "south": 40}, "region"),
        "stratified by fraction": sampling.Stratified(0.25, "tenure"),
        "RHC": sampling.RaoHartleyCochran(96, "persons", "region"),
        "two-stage RHC": sampling.TwoStageRHC(32, 3, "village", "persons", "region"),
        "adaptive": sampling.AdaptiveCluster(sampling.SimpleRandom(80), in_a_row, "poor"),
        "adaptive RHC": sampling.AdaptiveCluster(
            sampling.RaoHartleyCochran(80, "persons"), in_a_row, "poor"
        ),
    }


def make_designs(population):
    """By name: a design and its survey."""
    designs = {}
    for name, plan in make_plans(population).items():
        drawn = plan.draw(population, random_state=0)
        designs[name] = drawn.design, population.iloc[drawn.rows]
    survey = make_survey(population)
    stages = {"strata": "district", "clusters": "village"}
    for name, stated in {
        "weights only": {"weights": "weight"},
        "clustered": {"weights": "weight", **stages},
        "two-stage with sizes": {"stratum_size": 6, "cluster_size": 8, **stages},
    }.items():
        designs[name] = sampling.SurveyDesign(survey, **stated), survey
    lone = survey[survey["village"] >= 4]
    design = sampling.SurveyDesign(lone, weights="weight", lone_cluster="conservative", **stages)
    designs["lone cluster"] = design, lone
    for name in ("two-stage with sizes", "two-stage RHC"):
        design, survey = designs[name]
        rows = np.flatnonzero(survey["tenure"] != "other")
        designs[f"subset of {name}"] = design[rows], survey.iloc[rows]
    return designs


def write_parquet(census):
    """Paths relative to the working directory, so that they hold in any checkout."""
    file, folder = f"{sae.__version__}-census.parquet", f"{sae.__version__}-census"
    if not Path(file).exists():
        census.to_parquet(file, index=False)
    if not Path(folder).exists():
        options = {"partition_cols": ["region"], "basename_template": "part-{i}.parquet"}
        census.to_parquet(folder, index=False, **options)
    return file, folder


def frame_chains(population):
    survey, census = make_survey(population), population.drop(columns=["y", "poor"])
    counts = census.groupby(["district", "region", "persons", *FEATURES]).size()
    counts, means = counts.reset_index(name="N"), domain_means(population)
    file, folder = write_parquet(census)
    fit, key = inputs(survey), ["region", "number"]
    poverty = sae.make_pipeline(sae.LogTransform(), sae.EBP("head_count", threshold=LINE))
    logged = sae.make_pipeline(sae.LogTransform(), sae.EBLUP(), sae.BackTransform())

    yield "frame of means", sae.EBLUP(), fit, DomainFrame(means, "district")
    renamed = DomainFrame(means.rename(columns={"N": "homes"}), "district", "homes")
    yield "frame of means with a named size", sae.EBLUP(), fit, renamed
    for name, build in {
        "units": lambda **more: DomainFrame.from_units(census, "district", **more),
        "counts": lambda **more: DomainFrame.from_counts(counts, "district", **more),
        "a Parquet file": lambda **more: DomainFrame.from_units(file, "district", **more),
        "a Parquet folder": lambda **more: DomainFrame.from_units(folder, "district", **more),
    }.items():
        yield f"frame of {name}", sae.EBLUP(), fit, build()
        yield f"frame of {name}, back-transformed", logged, fit, build()
        yield f"frame of {name} with weights", poverty, fit, build(weights="persons")
    partitions = dd.from_pandas(census[["district", "region", *FEATURES]], npartitions=2)
    yield "frame from Dask", sae.EBLUP(), fit, DomainFrame.from_units(partitions, "district")
    fit = inputs(survey, groups=key)
    yield "frame of units with two keys", logged, fit, DomainFrame.from_units(census, key)
    means = means.assign(number=np.arange(8) % 4)
    yield "frame of means with two keys", sae.EBLUP(), fit, DomainFrame(means, key)


def unit_level_chains(population):
    survey, census = make_survey(population), population.drop(columns=["y", "poor"])
    fit, weighted = inputs(survey), inputs(survey, sample_weight=survey["weight"])

    def frame(**more):
        return DomainFrame.from_units(census, "district", **more)

    for scale, transform in {"log": sae.LogTransform(), "Box-Cox": sae.BoxCoxTransform()}.items():
        for indicator in [*INDICATORS, np.std]:
            line = LINE if indicator in ("head_count", "poverty_gap", "poverty_severity") else None
            model = sae.make_pipeline(transform, sae.EBP(indicator, threshold=line, n_draws=10))
            yield f"EBP {getattr(indicator, '__name__', indicator)}, {scale}", model, fit, frame()
        model = sae.make_pipeline(transform, sae.EBP(INDICATORS, threshold=LINE, n_draws=10))
        yield f"EBP with census weights, {scale}", model, weighted, frame(weights="persons")
        model = sae.make_pipeline(transform, sae.EBP("poverty_gap", median_share=0.7))
        yield f"EBP with a relative line, {scale}", model, weighted, frame()
    model = sae.EBP({"poor": "head_count", "spread": np.std}, keep_observed=False, method="ml")
    yield "EBP by name, untransformed", model, fit, frame()

    design = sampling.SurveyDesign(survey, weights="weight", strata="region", clusters="village")
    for name, steps in {
        "EBLUP": [sae.EBLUP()],
        "EBLUP, back-transformed": [sae.LogTransform("auto"), sae.EBLUP(), sae.BackTransform()],
        "EBLUP, benchmarked": [sae.EBLUP(), sae.RatioBenchmark()],
        "EBP": [sae.LogTransform(), sae.EBP("head_count", threshold=LINE)],
        "LogisticEBP": [sae.LogisticEBP()],
        "RobustEBLUP": [sae.RobustEBLUP(bias_correction=True)],
        "MixedEffectsRegressor": [sae.MixedEffectsRegressor(LinearRegression())],
    }.items():
        clustered = inputs(survey, y="poor" if name == "LogisticEBP" else "y", design=design)
        yield f"clustered design in {name}", sae.make_pipeline(*steps), clustered, frame()

    totals = population.groupby("region")["y"].sum()
    for benchmark in (
        sae.RatioBenchmark,
        sae.VarianceWeightedBenchmark,
        sae.PfeffermannBarnardBenchmark,
        sae.PSWBenchmark,
        sae.MLCBenchmark,
    ):
        before = [sae.EBLUP()]
        if benchmark is sae.MLCBenchmark:
            before = [sae.LogTransform(), sae.EBLUP(), sae.BackTransform()]
        for name, last in {
            "the survey's totals": benchmark(by="region"),
            "a dict": benchmark(totals.to_dict(), "region"),
            "an exact Series": benchmark(totals, ["region"], exact_target=True),
        }.items():
            model = sae.make_pipeline(*before, last)
            yield f"regional {benchmark.__name__} to {name}", model, weighted, frame()

    columns = ColumnTransformer(
        [
            ("log", FunctionTransformer(np.log1p), ["x"]),
            ("levels", OneHotEncoder(drop="first"), ["tenure"]),
        ],
        remainder="passthrough",
    )
    fit = inputs(survey, [*FEATURES, "tenure"])
    yield "categorical feature", sae.EBLUP(), fit, frame()
    yield "ColumnTransformer", sae.make_pipeline(columns, sae.EBLUP()), fit, frame()
    steps = columns, StandardScaler(), sae.LogTransform(), sae.EBLUP(), sae.BackTransform()
    yield "chain of feature transformers", sae.make_pipeline(*steps), fit, frame()


def design_based_chains(population):
    def frame():
        return DomainFrame(domain_means(population), "district")

    designs = make_designs(population)
    for name, (design, survey) in designs.items():
        for model in (sae.Direct(), sae.GREG()):
            fit = inputs(survey, design=design)
            yield f"{type(model).__name__} with design: {name}", model, fit, frame()

    design, survey = designs["stratified"]
    survey = survey.assign(large=survey["persons"] > 2)
    greg = sae.GREG(synthetic=True, kind="hajek", regression_weights="w/x", variance="residual")
    for name, steps in {
        "default": [sae.Direct(), sae.EmpiricalBayes()],
        "after GREG": [greg, sae.EmpiricalBayes()],
        "on totals": [
            sae.Direct("ht"),
            sae.EmpiricalBayes(
                sae.FayHerriot("moments", fit_intercept=False, mse_formula="prasad_rao"),
                on="total",
                smooth_variances=True,
                features=["x"],
            ),
        ],
        "log": [sae.Direct(), sae.EmpiricalBayes(sae.FayHerriot(scale="log"))],
        "arcsine": [sae.Direct(), sae.EmpiricalBayes(sae.FayHerriot(scale="arcsine"))],
        "benchmarked": [sae.Direct(), sae.EmpiricalBayes(), sae.RatioBenchmark(by="region")],
    }.items():
        fit = inputs(survey, y="large" if name == "arcsine" else "y", design=design)
        yield f"EmpiricalBayes {name}", sae.make_pipeline(*steps), fit, frame()


def area_level_chains(population):
    means, survey = domain_means(population), make_survey(population)
    direct = means.iloc[:-1].assign(y=survey.groupby("district")["y"].mean().to_numpy())
    direct = direct.assign(variance=1 + np.arange(7) / 4, share=direct["y"] / 100)

    for name, model in {
        "log": sae.FayHerriot(scale="log"),
        "log, adjusted": sae.FayHerriot("ml", scale="log", adjusted=True),
        "arcsine": sae.FayHerriot(scale="arcsine"),
    }.items():
        y, unit = ("share", 1e-4) if name == "arcsine" else ("y", 1.0)
        fit = inputs(direct, ["x"], y, sampling_variance=direct["variance"] * unit)
        yield f"FayHerriot {name}", model, fit, DomainFrame(means, "district")
    no_sizes = DomainFrame(means.drop(columns="N"), "district")
    variances, sizes = direct["variance"].where(direct.index > 0, 0.0), np.arange(20, 13, -1)
    fit = inputs(direct, ["x"], sampling_variance=variances, sample_size=sizes)
    yield "FayHerriot smoothed, no sizes", sae.FayHerriot(zero_variance="smooth"), fit, no_sizes

    months = pd.concat(
        [direct.assign(month=t, y=direct["y"] + np.arange(7) * t % 4) for t in (1, 2, 3)],
        ignore_index=True,
    )
    fit = inputs(months, ["x", "month"], time="month", sampling_variance=months["variance"])
    for name, model in {
        "default": sae.KalmanFilter(),
        "unshrunk": sae.KalmanFilter(drift="ml", shrink=False),
        "given drift": sae.KalmanFilter(drift=[0.5, 0.1], method="reml", fit_intercept=True),
    }.items():
        yield f"KalmanFilter {name}", model, fit, DomainFrame(means.assign(month=3), "district")


FAMILIES = [unit_level_chains, design_based_chains, area_level_chains, options.clustered_chains]
FAMILIES += [options.replicate_chains, options.effects_chains, options.cell_chains]


def default_chains():
    for name in STEPS:
        case = Case(name)
        per_row = {role: case.survey[column] for role, column in case.per_row.items()}
        fit = inputs(case.survey, case.features, groups="county", **per_row)
        yield name, sae.make_pipeline(*case.steps()), fit, case.frame()


def steps_of(model):
    """The model itself, its steps, and any estimator of this package among their parameters."""
    if isinstance(model, Pipeline):
        return [model, *(inner for _, step in model.steps for inner in steps_of(step))]
    if not type(model).__module__.startswith("sklearn_sae") or not hasattr(model, "get_params"):
        return []
    parameters = model.get_params(deep=False).values()
    return [model, *(inner for value in parameters for inner in steps_of(value))]


def describe(step):
    """A step's class, its parameters that are plain values, and its fitted attributes' names."""
    plain = str | int | float | None
    return {
        "class": type(step).__name__,
        "parameters": {k: v for k, v in step.get_params(False).items() if isinstance(v, plain)},
        "attributes": [name for name in vars(step) if name.endswith("_") and name[0] != "_"],
    }


def _record(kind, objects, **results):
    return {"kind": kind, "pickle": pickle.dumps(objects, protocol=5), **results}


def _results(model, frame, by=None):
    table = sae.estimate(model, frame, by=by, **FEW_REPLICATES)
    return {"by": by, "mse": table.attrs["mse"], "values": table[RESULTS].to_numpy()}


def _fitted(model, frame, by_region=False):
    record = _record("fitted", (model, frame), steps=list(map(describe, steps_of(model))))
    levels = [None, "region"] if by_region else [None]
    return {**record, "tables": [_results(model, frame, by) for by in levels]}


def _unfitted(model, fit, frame):
    record = _record("unfitted", (model, fit, frame), steps=list(map(describe, steps_of(model))))
    return {**record, "estimates": clone(model).fit(**fit).predict(frame)}


def records():
    """By name: objects and their results. Writes the Parquet census to the working directory."""
    population, stored = make_population(), {}
    for family in (frame_chains, *FAMILIES):
        for name, unfitted, fit, frame in family(population):
            if name.startswith(("EmpiricalBayes", "KalmanFilter", "chain of", "EBP by name")):
                stored[f"unfitted {name}"] = _unfitted(clone(unfitted), fit, frame)
            model, by_region = clone(unfitted).fit(**fit), family is frame_chains
            stored[name] = _fitted(model, frame, by_region)
            # Predicting leaves caches behind, and a user's pickle holds those too.
            if by_region or name.startswith(("EBP with", "EmpiricalBayes", "clustered")):
                stored[f"{name}, after predicting"] = _fitted(model, frame, by_region)
    for name, model, fit, frame in default_chains():
        stored[f"unfitted {name}"] = _unfitted(model, fit, frame)
    for name, (design, survey) in make_designs(population).items():
        y, domains = survey["y"].to_numpy(), survey["district"].to_numpy()
        groups = np.arange(len(y)) if design.clusters is None else design.clusters
        rows = np.flatnonzero(groups % 3 > 0)  # an adaptive design keeps its networks whole
        stored[f"design: {name}"] = _record(
            "design",
            (design, y, domains, rows),
            weights=design.weights,
            overall=design.total(y).to_numpy(),
            by_domain=design.total(y, domains).to_numpy(),
            of_subset=design[rows].total(y[rows]).to_numpy(),
        )
    for name, plan in make_plans(population).items():
        drawn = plan.draw(population, random_state=0)
        total = drawn.design.total(population["y"].iloc[drawn.rows]).to_numpy()
        stored[f"plan: {name}"] = _record("plan", (plan, drawn, population), total=total)
    return stored
