"""Every estimator with clusters and with options other than its defaults."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression

import sklearn_sae as sae
from sklearn_sae import DomainFrame, feature_selection, sampling
from tests.stored.inputs import FEATURES, LINE, domain_means, inputs, make_survey


def clustered_chains(population):
    survey, census = make_survey(population), population.drop(columns=["y", "poor"])
    means = domain_means(population).assign(villages=6)

    def logged(*steps):
        return [sae.LogTransform(), *steps]

    models = {
        **{f"EBLUP {m}": [sae.EBLUP(m)] for m in ("reml", "ml", "moments", "bayes")},
        "EBLUP without floor": [sae.EBLUP(variance_floor=False, use_weights=False)],
        "EBLUP with unit variances": [sae.EBLUP(variance=["x"])],
        "EBLUP PSW": [sae.EBLUP(), sae.PSWBenchmark(by="region")],
        "RobustEBLUP": [sae.RobustEBLUP(k=2.0)],
        "LogisticEBP": [sae.LogisticEBP()],
        "LogisticEBP, few nodes": [sae.LogisticEBP(n_nodes=5, keep_observed=False)],
        "MixedEffectsRegressor": [sae.MixedEffectsRegressor(LinearRegression(), cv=3)],
        "Box-Cox": [sae.BoxCoxTransform(), sae.EBLUP(), sae.BackTransform()],
        "stepwise": [feature_selection.StepwiseSelection(sae.EBLUP())],
        "lasso": [feature_selection.LassoSelection(sae.EBLUP())],
    }
    for errors in ("normal", "empirical"):
        indicators = ["mean", "head_count", "poverty_gap", "gini"]
        models[f"EBP, {errors} errors"] = logged(sae.EBP(indicators, LINE, errors=errors))
        models[f"log, {errors} errors"] = logged(sae.EBLUP(), sae.BackTransform(errors=errors))
    for name, steps in models.items():
        y = "poor" if name.startswith("Logistic") else "y"
        for weighted in (False, True):
            weights, words = survey["weight"] if weighted else None, ", weighted" * weighted
            fit = inputs(survey, y=y, sample_weight=weights)
            frame = DomainFrame.from_units(census.drop(columns="village"), "district")
            yield f"one level: {name}{words}", sae.make_pipeline(*steps), fit, frame
            fit = fit | {"clusters": survey["village"]}
            frame = DomainFrame.from_units(census, "district", cluster="village")
            yield f"two levels: {name}{words}", sae.make_pipeline(*steps), fit, frame
    fit = inputs(survey, clusters=survey["village"])
    yield (
        "counted clusters",
        sae.EBLUP(),
        fit,
        DomainFrame(means, "district", n_clusters="villages"),
    )


def replicate_chains(population):
    survey, frame = make_survey(population), DomainFrame(domain_means(population), "district")
    design = sampling.SurveyDesign(survey, weights="weight", strata="region", clusters="village")
    for method in ("jkn", "bootstrap"):
        fit = inputs(survey, design=design.to_replicates(method, random_state=0))
        yield f"Direct with {method} replicates", sae.Direct(), fit, frame
    fit = inputs(survey, design=design)
    yield (
        "Direct indicators",
        sae.Direct(indicator=["head_count", "gini"], threshold=LINE),
        fit,
        frame,
    )
    yield "Direct ratio", sae.Direct(denominator="rooms"), fit, frame


def effects_chains(population):
    means, survey = domain_means(population), make_survey(population)
    by_district, frame = survey.groupby("district"), DomainFrame(means, "district")
    direct = means.iloc[:-1].assign(
        y=by_district["y"].mean().to_numpy(),
        poor=by_district["poor"].sum().to_numpy(),
        variance=1 + np.arange(7) / 4,
    )
    direct["share"] = (direct["poor"] + 1) / 14
    fit = inputs(direct, ["x"], sampling_variance=direct["variance"])
    row = list(zip("abcdefg", "bcdefgh", strict=True))
    for method in ("reml", "ml", "bayes"):
        yield f"FayHerriot {method}", sae.FayHerriot(method), fit, frame
        for structure in ("sar", "bym2"):
            model = sae.SpatialFayHerriot(row, method=method, structure=structure)
            yield f"SpatialFayHerriot {structure} {method}", model, fit, frame
    yield "RobustFayHerriot", sae.RobustFayHerriot(degrees_of_freedom=6.0), fit, frame
    noisy = fit | {"feature_variance": pd.DataFrame({"x": np.full(7, 0.01)})}
    yield "FayHerriot with a noisy feature", sae.FayHerriot(), noisy, frame
    sized = fit | {"population_size": 48 * (1 + np.arange(7) % 3)}
    yield "FayHerriot with sizes", sae.FayHerriot("bayes"), sized, frame
    shares = inputs(direct, ["x"], "share", sampling_variance=direct["variance"] / 200)
    yield "FayHerriot logit", sae.FayHerriot(scale="logit"), shares, frame
    counts = inputs(direct, ["x"], "poor", exposure=np.full(7, 12))
    for family in ("poisson", "binomial"):
        for method in ("ml", "bayes"):
            yield f"CountEBP {family} {method}", sae.CountEBP(family, method=method), counts, frame

    months = pd.concat(
        [direct.assign(month=t, y=direct["y"] + np.arange(7) * t % 4) for t in (1, 2, 3)],
        ignore_index=True,
    )
    fit = inputs(months, ["x", "month"], time="month", sampling_variance=months["variance"])
    for name, model in {
        "ml": sae.RaoYu(method="ml", autocorrelation=0.5),
        "with neighbours": sae.RaoYu(row, method="bayes", autocorrelation=0.5),
    }.items():
        yield f"RaoYu {name}", model, fit, DomainFrame(means.assign(month=3), "district")

    both = direct[["y", "share"]]
    variances = pd.DataFrame({"y": direct["variance"], "share": direct["variance"] / 200})
    fit = inputs(direct, ["x"], sampling_variance=variances) | {"y": both}
    yield "MultivariateFayHerriot of two", sae.MultivariateFayHerriot(), fit, frame


def cell_chains(population):
    survey = make_survey(population)
    frame = DomainFrame.from_units(population[["district", "tenure", *FEATURES]], "district")
    fit = inputs(survey, ["tenure"], sample_weight=survey["weight"])
    for model in (
        sae.Synthetic(keep_observed=False),
        sae.GeneralizedSynthetic(kappa=2.0),
        sae.GeneralizedExpansion(use_weights=False),
        sae.GeneralizedDirect(prior_mean="common"),
    ):
        yield f"options of {type(model).__name__}", model, fit, frame
    yield "BayesPredictor unpooled", sae.BayesPredictor(pooled=False), inputs(survey), frame
