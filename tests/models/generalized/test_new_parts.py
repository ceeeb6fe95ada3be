"""A family and an effect from outside the package reach every tool, with no edit to it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae.effects import Effect
from sklearn_sae.mixed.families import Family
from sklearn_sae.mixed.links import LOG
from sklearn_sae.mixed.terms import Term
from sklearn_sae.model_selection import compare


@dataclass(frozen=True)
class Exponential(Family):
    link, requirement = LOG, "zero or more"
    has_dispersion = may_be_dispersed = False

    def variance(self, mean):
        return mean**2

    def kernel(self, y, eta):
        return -y * np.exp(-eta) - eta

    def derivatives(self, y, eta):
        return y * np.exp(-eta) - 1, y * np.exp(-eta)

    def draw(self, mean, variance, count, rng):
        scale = variance / np.maximum(mean, 1e-300) + 1e-300
        return rng.gamma(mean / scale) * scale


@dataclass(frozen=True, eq=False)
class Walk(Term):
    """Each effect is the one before it plus a step. ``order`` sorts them."""

    order: np.ndarray

    @property
    def pairs(self):
        return np.r_[self.order, self.order[1:]], np.r_[self.order, self.order[:-1]]

    def precision(self, theta):
        entries = np.r_[np.full(self.size - 1, 2.0), 1.0, np.full(self.size - 1, -1.0)]
        return np.tile(entries, (len(theta), 1)), np.zeros(len(theta))


@dataclass
class Ordered(Effect):
    """Neighbouring levels of a column resemble each other."""

    column: str

    @property
    def columns(self):
        return (self.column,)

    def term(self, levels, prior):
        return Walk(len(levels), prior, np.argsort(levels))


def waits():
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"d": rng.integers(25, size=5000), "age": rng.integers(12, size=5000)})
    units["x"], units["region"] = rng.normal(size=5000), units["d"] % 2
    logs = 0.4 * units["x"] + np.sin(units["age"] / 3) + rng.normal(0, 0.3, 25)[units["d"]]
    return units, rng.exponential(np.exp(logs))


@pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
def test_a_new_family_and_a_new_term_reach_every_tool():
    units, y = waits()
    X, frame = units[["d", "age", "x"]][::8], sae.DomainFrame.from_units(units, "d")
    model = sae.GLMM(Exponential(), [Ordered("age")]).fit(X, y[::8], "d")
    assert np.corrcoef(model.effects_["age"], np.sin(np.arange(12) / 3))[0, 1] > 0.95

    table, truth = (
        sae.estimate(model, frame, random_state=0),
        pd.Series(y).groupby(units["d"]).mean(),
    )
    assert truth.between(table["lower"], table["upper"]).sum() >= 21
    assert sae.estimate(model, frame, mse="bootstrap", n_resamples=4)["mse"].gt(0).all()
    chain = sae.make_pipeline(model, sae.RatioBenchmark(y.sum())).fit(X, y[::8], "d")
    assert_allclose(sae.estimate(chain, frame, random_state=0)["total"].sum(), y.sum())
    models = {"direct": sae.Direct(), "new": model}
    assert compare(models, X, y[::8], frame, groups="d", cv=3).index[0] == "new"
    assert sae.diagnostics.shrinkage(model)["shrinkage"].between(0.2, 1).all()
    assert 0.6 < sae.diagnostics.residuals(model).domain["residual"].std() < 1.4
    assert "age: variance" in sae.report(chain, frame).to_html()
    assert sae.GLMM(Exponential(), [Ordered("age")], method="ml").fit(X, y[::8], "d").converged_
