"""A user's own estimator is told the domains."""

import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_sae import EBLUP, DomainFrame, datasets
from sklearn_sae.model_selection import compare
from sklearn_sae.model_selection._candidates import as_chain


class Wrapper(RegressorMixin, BaseEstimator):
    def __init__(self, model=None):
        self.model = model

    def fit(self, X, y):
        self.model_ = (EBLUP() if self.model is None else clone(self.model)).fit(X, y)
        return self

    def predict(self, X):
        return self.model_.predict(X)


DATA = datasets.make_nested_error(sigma2_u=2.0, random_state=0)


@pytest.mark.parametrize(
    "own", [Wrapper(), Wrapper(EBLUP()), make_pipeline(StandardScaler(), Wrapper())]
)
def test_wrapper_predicts_what_its_model_does(own):
    census = DomainFrame.from_units(DATA.population, "domain")
    right = EBLUP().fit(DATA.X, DATA.y).predict(census)
    fitted = as_chain(own, "It").fit(DATA.X, DATA.y)
    assert_allclose(fitted.predict(census), right, rtol=1e-7)
    if isinstance(own, Wrapper):
        assert_allclose(fitted.predict(census.to_pandas()), right, rtol=1e-7)


def test_wrapper_is_not_ranked_below_its_model():
    table = compare(
        {"eblup": EBLUP(), "own": Wrapper()}, DATA.X, DATA.y, DATA.frame, random_state=0
    )
    assert "worse" not in table["verdict"].tolist()
