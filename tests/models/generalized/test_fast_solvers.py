"""Each fast solver against the general one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae import GLMM
from sklearn_sae.mixed.design import Design
from sklearn_sae.mixed.families import Normal
from sklearn_sae.mixed.laplace import Laplace
from sklearn_sae.mixed.parameters import Variance
from sklearn_sae.mixed.problem import Problem
from sklearn_sae.mixed.terms import Coefficients, Term
from tests.models.generalized.surveys import every_family

SURVEY = every_family()
X = SURVEY[["d", "x", "z"]]


@pytest.mark.parametrize("clusters", [None, SURVEY["c"]], ids=["one level", "two levels"])
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_sufficient_statistics(method, clusters):
    fast, general = (
        model.fit(X, SURVEY["normal"], "d", clusters=clusters)
        for model in (sae.EBLUP(method), GLMM(method=method))
    )
    variances = [fast.sigma2_u_, fast.sigma2_cluster_][: len(general.variances_)]
    assert_allclose(variances, general.variances_, atol=1e-5)
    assert_allclose([*fast.coef_, fast.sigma2_e_], [*general.coef_, general.dispersion_], atol=1e-5)
    assert_allclose(fast.random_effects_, general.random_effects_, atol=1e-5)


def test_nested_quadrature_with_one_node():
    fast, general = (
        model.fit(X, SURVEY["binomial"], "d", clusters=SURVEY["c"])
        for model in (sae.LogisticEBP(n_nodes=1), GLMM("binomial", method="ml"))
    )
    assert_allclose([fast.sigma2_u_, fast.sigma2_cluster_], general.variances_, atol=1e-4)
    assert_allclose(fast.coef_, general.coef_, atol=1e-4)


def test_quadrature_of_large_counts_is_nearly_laplaces_method():
    areas = SURVEY.groupby("d").agg(x=("x", "mean"), y=("poisson", "sum"), n=("x", "size"))
    fast = sae.CountEBP().fit(areas, "y", exposure="n")
    general = GLMM("poisson", method="ml").fit(areas, "y", exposure="n")
    assert_allclose([*fast.coef_, fast.sigma2_u_], [*general.coef_, *general.variances_], 5e-3)


class KnownVariance(Normal):
    has_dispersion = may_be_dispersed = False


def test_fay_herriot_kernel():
    areas = SURVEY.groupby("d").agg(x=("x", "mean"), y=("normal", "mean"), n=("x", "size"))
    n, y, each = areas["n"].to_numpy(float), areas["y"].to_numpy(), np.arange(25)
    fast = sae.FayHerriot("reml").fit(areas[["x"]], y, sampling_variance=1 / n)
    dense = np.column_stack([np.ones(25), areas["x"]])
    design = Design(dense, each, 2 + each[:, None], np.ones((25, 1)), 27)
    terms = Coefficients(2, Variance(np.inf)), Term(25, Variance(1.0))
    fit = Laplace(Problem(terms, design, KnownVariance(), n, np.zeros(25)), y, True).fit()
    assert fast.sigma2_u_ == pytest.approx(fit.theta[0], rel=1e-5)
    assert_allclose(fast.predict(areas[["x"]]), fit.posterior.moments(design)[0], atol=1e-6)
