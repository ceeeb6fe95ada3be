"""One small survey and population for each public step, as the flat files that a user has."""

import numpy as np
import pandas as pd
from sklearn.utils.validation import has_fit_parameter

import sklearn_sae as sae
from tests.catalogue import STEPS, make

COUNTIES = ["Adair", "Boone", "Cass", "Davis", "Emmet", "Floyd", "Greene", "Henry", "Ida", "Léon"]
COUNTIES += ["Mills", "Page"]
SURVEY_ONLY, UNSAMPLED = "Adair", "Page"
SHARES = {"LogisticEBP"}
RESULTS = ["estimate", "mse", "lower", "upper"]


def _census():
    rng = np.random.default_rng(0)
    county = np.repeat(np.arange(12), rng.integers(50, 70, 12))
    count = len(county)
    # Eighths and whole numbers, which float32 and every file format hold exactly.
    size = np.round(8 * rng.normal(rng.normal(5, 1, 12)[county], 1)) / 8
    rooms, owner = rng.poisson(3 + county % 3), rng.random(count) < 0.3 + county / 30
    effect = 2 * np.sin(np.arange(12) * 2.4)[county] + (np.arange(12) / 4)[county]
    stratum = rng.integers(3, size=count)
    y = 12 + size + 0.5 * rooms + owner + 2 * stratum + effect + rng.normal(0, 1, count)
    columns = {"size": size, "rooms": rooms, "owner": owner, "y": np.round(8 * y) / 8}
    census = pd.DataFrame({"county": np.array(COUNTIES)[county], **columns})
    census["stratum"] = np.array(["young", "middle", "old"])[stratum]
    sampled = (census.groupby("county").cumcount() < 14 + county % 5) & (county != 11)
    return census, census[sampled].assign(weight=rng.integers(2, 7, sampled.sum()) * 1.0)


class Case:
    """``survey`` and ``population`` have a column ``county``; ``run`` takes edited copies."""

    def __init__(self, name):
        self.name, kind = name, STEPS[name]
        self.population, self.survey = _census()
        self.features = ["size", "rooms", "owner"]
        self.is_area_level = not getattr(kind, "_unit_level", True)
        self.per_row = {}
        if getattr(kind, "_takes_categories", False):
            self.features.append("stratum")
        if name in SHARES:
            self.survey["y"] = (self.survey["y"] > self.survey["y"].median()) * 1.0
        if self.is_area_level:
            self._take_means(has_fit_parameter(kind, "time"))
        self.survey = self.survey.reset_index(drop=True)
        self.population = self.population.drop(columns="y")

    def _take_means(self, has_time):
        def means(units):
            table = units.groupby("county")[[*self.features, "y"]].mean()
            return (
                (np.round(64 * table) / 64).assign(N=units.groupby("county").size()).reset_index()
            )

        self.population = means(self.population)
        direct = means(self.survey)
        self.survey = self.population.iloc[:-1].assign(y=direct["y"], variance=direct["N"] / 64)
        self.survey = self.survey.assign(weight=self.survey["N"] * 1.0).drop(columns="N")
        self.per_row = {"sampling_variance": "variance"}
        if self.name == "CountEBP":
            self.survey["y"] = np.round(4 * self.survey["y"] * (1 + np.arange(11) % 3 / 2))
            self.survey["exposure"] = self.survey["weight"]
            self.per_row = {"exposure": "exposure"}
        if has_time:
            later = self.survey.assign(month=2, y=self.survey["y"] + np.arange(11) % 3 / 2)
            self.survey = pd.concat([self.survey.assign(month=1), later])
            self.per_row["time"] = "month"

    def steps(self, labels=COUNTIES):
        """The step in the shortest chain that gives means of y. ``labels`` replace COUNTIES."""
        step = make(self.name)
        if self.name == "SpatialFayHerriot":
            step.set_params(neighbours=[(labels[i], labels[i + 1]) for i in range(11)])
        if self.name == "KalmanFilter":
            step.set_params(fit_intercept=True)
        if isinstance(step, sae.base.Transform):
            return [step, sae.EBLUP(), sae.BackTransform()]
        before = {
            "BackTransform": [sae.LogTransform(), sae.EBLUP()],
            "MLCBenchmark": [sae.LogTransform(), sae.EBLUP(), sae.BackTransform()],
            "EmpiricalBayes": [sae.Direct()],
        }
        default = [sae.EBLUP()] if isinstance(step, sae.base.Adjustment) else []
        return [*before.get(self.name, default), step]

    def fit(self, survey=None, *, domain="county", weighted=False, labels=COUNTIES, model=None):
        survey = self.survey if survey is None else survey
        keys = [domain] if isinstance(domain, str) else domain
        X = survey[[name for name in (*keys, *self.features) if name in survey.columns]]
        params = {role: survey[column] for role, column in self.per_row.items()}
        weights = survey["weight"] if weighted else None
        model = sae.make_pipeline(*self.steps(labels)) if model is None else model
        return model.fit(X, survey["y"], domain, weights, **params)

    def frame(self, population=None, domain="county"):
        build = sae.DomainFrame if self.is_area_level else sae.DomainFrame.from_units
        return build(self.population if population is None else population, domain)

    def run(self, survey=None, population=None, *, mse=None, n_jobs=None, **options):
        """The table of estimates."""
        model, frame = (
            self.fit(survey, **options),
            self.frame(population, options.get("domain", "county")),
        )
        return sae.estimate(model, frame, mse=mse, n_resamples=20, random_state=0, n_jobs=n_jobs)

    def edited(self, edit):
        """The survey and the population after the same edit."""
        return edit(self.survey.copy()), edit(self.population.copy())
