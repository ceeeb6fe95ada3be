"""Results read well as they are printed, and several indicators are kept apart."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sklearn_sae as sae
from sklearn_sae import datasets, diagnostics, estimate, make_pipeline

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")


@pytest.fixture(scope="module")
def data():
    data = datasets.make_nested_error(30, random_state=0)
    data.named = data.X.set_axis(["age", "rooms"], axis=1)
    return data


def test_features_keep_their_names_after_transformers(data):
    model = make_pipeline(StandardScaler(), StandardScaler(), sae.EBLUP()).fit(data.named, data.y)
    for each in (model, model[-1]):
        assert each.summary().coefficients.index.tolist() == ["intercept", "age", "rooms"]
    frame = data.frame.to_pandas().rename(columns={"x0": "age", "x1": "rooms"})
    assert diagnostics.survey_versus_frame(model, frame).index.tolist() == ["age", "rooms"]
    encoder = make_column_transformer(
        (OneHotEncoder(drop="first"), ["kind"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    X = data.named.assign(kind=np.resize(["a", "b"], len(data.y)))
    names = make_pipeline(encoder, sae.EBLUP()).fit(X, data.y).summary().coefficients.index
    assert names.tolist() == ["intercept", "kind_b", "age", "rooms"]


def test_a_chains_summary_lists_every_step_and_never_prints_a_p_value_as_0(data):
    steps = StandardScaler(), sae.LogTransform(shift=2), sae.EBLUP(), sae.BackTransform()
    summary = make_pipeline(*steps).fit(data.named, data.y).summary()
    assert [step.split("(")[0] for step in summary.steps] == [type(s).__name__ for s in steps]
    assert "2. LogTransform(shift=2)" in str(summary)
    assert re.search("^intercept .* <1e-16$", str(summary), re.MULTILINE)
    assert "&lt;1e-16" in summary._repr_html_()
    assert (summary.coefficients["p_value"] > 0).all()
    direct = make_pipeline(sae.Direct(), sae.EmpiricalBayes()).fit(data.X, data.y).summary()
    assert direct.steps == ("Direct()", "EmpiricalBayes()")


def test_r_squared_recovers_the_populations_shares_of_variance():
    rng = np.random.default_rng(0)
    domain = pd.Index(np.arange(20_000) // 10, name="domain")
    X = pd.DataFrame({"x": rng.normal(0, 5**0.5, 20_000)}, domain)
    y = X["x"] + rng.normal(0, 2**0.5, 2000)[domain] + rng.normal(0, 3**0.5, 20_000)
    statistics = sae.EBLUP().fit(X, y).summary().statistics
    assert statistics["r_squared"] == pytest.approx(0.5, abs=0.02)
    assert statistics["conditional_r_squared"] == pytest.approx(0.7, abs=0.02)


def test_diagnostics_print_rounded_sentences_and_still_unpack(data):
    model = sae.EBLUP().fit(data.X, data.y)
    tables = [estimate(each, data.frame) for each in (model, sae.Direct().fit(data.X, data.y))]
    checks = diagnostics.bias_regression, diagnostics.goodness_of_fit, diagnostics.interval_overlap
    for check in checks:
        text = repr(check(*tables))
        assert "30 domains" in text
        assert text.endswith(".")
        assert not re.search(r"\d{6}", text)
    statistic, p_value, _ = far = diagnostics.goodness_of_fit(tables[0] + 99, tables[1])
    assert p_value > 0
    assert f"{statistic:.1f}" in str(far)
    assert "p < 1e-16" in str(far)
    assert len(str(diagnostics.residuals(model)).splitlines()) == 4


def test_several_indicators_are_counted_apart_and_never_pooled():
    cvs = {"mean": [0.1, 0.1, 0.3], "head_count": [0.1, 0.4, 0.5]}
    parts = {
        name: pd.DataFrame({"estimate": 1.0, "mse": 1.0, "cv": cv}) for name, cv in cvs.items()
    }
    table = pd.concat(parts, names=["indicator", "domain"])
    passed = diagnostics.publishable(table, 0.2)["passed"]
    assert passed.to_dict() == {("mean", 0.2): 2, ("head_count", 0.2): 1}
    names = diagnostics.publishable({"model": table}, 0.2).index.names
    assert names == ["model", "indicator", "max_cv"]
    with pytest.raises(ValueError, match=r"several indicators.*loc\['mean'\]"):
        diagnostics.goodness_of_fit(table, table)
