"""Non-linear predictions with clusters, unequal variances and empirical errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_sae as sae
from sklearn_sae.indicators.definitions import Gini
from sklearn_sae.models._census import linked
from sklearn_sae.models._common.error_shape import ErrorShape, chance_if_normal
from sklearn_sae.models._common.expectation import Expectation
from tests import dense_two_level as dense

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
DATA, LINE = dense.population(sd=(0.4, 0.4, 0.5), slope=0.5), 90.0
NAMES = ["mean", "head_count", "poverty_gap", "gini"]


def fitted(*steps, data=DATA):
    return sae.make_pipeline(sae.LogTransform(), *steps).fit(
        data.X, np.exp(data.y), clusters=data.clusters
    )


def indicators(logs, domains):
    """By indicator, population and domain, given a row of all units' logs per population."""
    y, found = np.exp(logs), []
    for domain in np.unique(domains):
        own = np.sort(y[:, domains == domain])
        gini = Gini().of_populations(own, None, LINE)
        found.append(
            [own.mean(1), (own < LINE).mean(1), np.maximum(1 - own / LINE, 0).mean(1), gini]
        )
    return np.moveaxis(found, 0, -1)


def dense_model(step, data=DATA):
    slope = step.variance_coef_[0] if len(step.variance_coef_) else 0.0
    return dense.Dense(data, step.sigma2_u_, step.sigma2_cluster_, step.sigma2_e_, slope)


@pytest.mark.parametrize("variance", [None, "x0"])
def test_estimates_are_conditional_expectations(variance):
    model = fitted(sae.EBP(NAMES, LINE, errors="normal", variance=variance, n_draws=2000))
    slow = dense_model(model[-1])
    centre = slow.predictor() @ DATA.y
    given = slow.V - slow.V[:, slow.seen] @ slow.inverse @ slow.V[slow.seen]
    variances, found = np.maximum(np.diag(given), 1e-20), model.predict(DATA.frame)
    mean = slow.means @ np.exp(centre + variances / 2)
    assert_allclose(found[:, 0], mean, rtol=2e-3)  # a variance is held near the survey's range
    assert_allclose(
        found[:, 1], slow.means @ stats.norm.cdf(np.log(LINE), centre, variances**0.5), atol=1e-4
    )
    back = fitted(sae.EBLUP(variance=variance), sae.BackTransform(errors="normal"))
    assert_allclose(back.predict(DATA.frame), found[:, 0], rtol=1e-8)
    logs = np.random.default_rng(0).multivariate_normal(
        centre, given, 3000, check_valid="ignore", method="eigh"
    )
    assert_allclose(
        found[:, 2:].T, indicators(logs, DATA.units["domain"]).mean(axis=1)[2:], atol=0.012
    )


def test_bootstrap_matches_one_of_whole_populations():
    options = {"errors": "normal", "variance_floor": False}
    model, count = fitted(sae.EBP(NAMES, LINE, n_draws=10, **options)), 300
    slow, domains = dense_model(model[-1]), DATA.units["domain"].to_numpy()
    logs = np.random.default_rng(0).multivariate_normal(
        slow.X @ slow.beta, slow.V, count, method="cholesky"
    )
    other = fitted(sae.EBP(NAMES, LINE, n_draws=10, **options))
    values = [
        other.fit(DATA.X, np.exp(each[slow.seen]), clusters=DATA.clusters).predict(DATA.frame)
        for each in logs
    ]
    expected = np.mean((np.moveaxis(values, -1, 0) - indicators(logs, domains)) ** 2, axis=1)
    found = sae.estimate(model, DATA.frame, n_resamples=count, random_state=0)["mse"].to_numpy()
    assert_allclose(np.median(found.reshape(4, -1) / expected, axis=1), 1, atol=0.2)
    back = fitted(sae.EBLUP(variance_floor=False), sae.BackTransform(errors="normal"))
    found = sae.estimate(back, DATA.frame, n_resamples=count, random_state=0)["mse"]
    assert np.median(found / expected[0]) == pytest.approx(1, abs=0.2)


def test_tables_give_the_plain_average_over_residuals():
    rng = np.random.default_rng(0)
    at = rng.normal(size=900)
    shape = ErrorShape.of(rng.standard_t(5, 900) * 0.7 + 0.2 * at, at, rng.uniform(1, 3, 900))
    fixed, variance, sd = (
        rng.normal(size=200),
        rng.uniform(0.01, 0.3, 200),
        rng.uniform(0.3, 0.8, 200),
    )
    chances = shape.chances * (shape.bins == shape.bin_of(fixed)[:, None])
    t = (fixed + 0.3)[:, None] + sd[:, None] * shape.values
    expect = Expectation(shape, fixed, fixed + 0.3, variance, sd)
    assert len(shape.edges) == 2
    assert_allclose(
        expect(np.exp), np.sum(chances * np.exp(t), 1) * np.exp(variance / 2), rtol=3e-3
    )
    assert_allclose(
        expect.below(0.1),
        np.sum(chances * stats.norm.cdf(0.1, t, variance[:, None] ** 0.5), 1),
        atol=3e-3,
    )
    assert_allclose(
        shape.cdf(fixed, sd), np.sum(chances * (shape.values < sd[:, None]), 1), atol=1e-9
    )
    drawn = shape.draw(np.full(20_000, 5.0), (np.arange(20_000) + 0.5) / 20_000)
    assert drawn.mean() == pytest.approx(shape.means[-1], abs=1e-3)


def test_a_large_surveys_tables_come_from_few_residuals_and_give_the_plain_average():
    rng, count = np.random.default_rng(0), 200_000
    at = rng.normal(size=count)
    weights = rng.uniform(1, 3, count) * (rng.random(count) > 0.1)
    shape = ErrorShape.of(rng.standard_t(8, count) * 0.8 + 0.2 * at, at, weights)
    assert len(shape.merged().values) < count / 20
    assert_allclose(shape.merged().means, shape.means, atol=1e-12)
    fixed, sd = np.linspace(-2, 2, 10), np.linspace(0.3, 0.8, 10)
    chances = shape.chances * (shape.bins == shape.bin_of(fixed)[:, None])
    errors = sd[:, None] * shape.values
    below = Expectation(shape, fixed, fixed, np.zeros(10), sd).below(0.1)
    assert_allclose(below, np.sum(chances * (fixed[:, None] + errors < 0.1), 1), atol=3e-3)


@pytest.mark.parametrize("count", [60, 1000])
def test_normal_residuals_seldom_look_otherwise(count):
    rng = np.random.default_rng(0)
    chances = np.array([chance_if_normal(*rng.normal(size=(2, count))) for _ in range(1000)])
    assert np.mean(chances < 0.05) < 0.07


def skewed(errors, n_domains=60, size=200, seed=0):
    """A census, and its survey of a tenth, with errors of this kind on the log scale."""
    rng, count = np.random.default_rng(seed), n_domains * size
    units = pd.DataFrame({"domain": np.arange(count) // size, "x": rng.normal(size=count)})
    noise = {
        "normal": rng.normal(size=count),
        "tails": rng.standard_t(3, count) / 3**0.5,
        "left": 1 - rng.exponential(size=count),
        "bend": 0.5 * rng.normal(size=count) - 0.6 * np.abs(units["x"]),
    }[errors.removesuffix(", heaped")]
    logs = 3 + 0.3 * units["x"] + rng.normal(0, 0.15, n_domains)[units["domain"]] + 0.6 * noise
    units["y"] = 4 * np.ceil(np.exp(logs) / 4) if errors.endswith("heaped") else np.exp(logs)
    survey = units[units.index % 10 == 0].set_index("domain")
    return units, survey, sae.DomainFrame.from_units(units.drop(columns="y"), "domain")


@pytest.mark.parametrize("errors", ["tails", "left", "bend", "tails, heaped"])
def test_auto_mends_a_head_count(errors):
    units, survey, frame = skewed(errors, size=400)
    truth, gaps = (units["y"] < 12).groupby(units["domain"]).mean(), {}
    for choice in ("normal", "auto"):
        model = sae.make_pipeline(sae.LogTransform(), sae.EBP("head_count", 12, errors=choice))
        gaps[choice] = model.fit(survey[["x"]], survey["y"]).predict(frame) - truth
    assert model[-1].errors_ == "empirical"
    assert abs(gaps["auto"].mean()) < 0.02
    assert np.mean(gaps["auto"] ** 2) < np.mean(gaps["normal"] ** 2)


def test_auto_leaves_normal_errors_alone():
    _, survey, frame = skewed("normal")
    auto, normal = (
        sae.make_pipeline(sae.LogTransform(), sae.EBP(NAMES, 12, errors=choice)).fit(
            survey[["x"]], survey["y"]
        )
        for choice in ("auto", "normal")
    )
    assert auto[-1].errors_ == "normal"
    assert_allclose(auto.predict(frame), normal.predict(frame), rtol=0)


@pytest.mark.parametrize("transform", [sae.LogTransform(), sae.BoxCoxTransform(0.1)])
def test_back_transform_takes_the_residuals_shape(transform):
    units, survey, frame = skewed("left", size=2000)

    def national(*steps, frame=frame):
        model = sae.make_pipeline(transform, *steps).fit(survey[["x"]], survey["y"])
        assert sae.estimate(model, frame, n_resamples=20, random_state=0).attrs["n_failed"] == 0
        return model.predict(frame).mean() / units["y"].mean()

    found = national(sae.EBLUP(), sae.BackTransform())
    as_normal = national(sae.EBLUP(), sae.BackTransform(errors="normal"))
    assert abs(found - 1) < abs(as_normal - 1) / 2
    assert national(sae.EBP()) == pytest.approx(found, rel=1e-3)
    assert national(sae.EBLUP(), sae.BackTransform(), frame=frame.to_pandas()) == pytest.approx(
        found, rel=0.01
    )


def test_empirical_errors_are_refused_where_they_mean_nothing():
    for steps in (
        [sae.RobustEBLUP(), sae.BackTransform(errors="empirical")],
        [sae.EBLUP(), sae.BackTransform("none", errors="empirical")],
    ):
        with pytest.raises(ValueError, match="errors='empirical'"):
            fitted(*steps)
    with pytest.raises(ValueError, match="one unit variance"):
        fitted(sae.EBLUP(variance="x0"), sae.BackTransform("area")).predict(DATA.frame)


@pytest.mark.parametrize("errors", ["normal", "empirical"])
def test_each_unit_may_have_its_own_line(errors):
    units, survey, _ = skewed("normal", 20)
    units["line"], survey["line"] = (
        np.where(each["x"] > 0, 20.0, 12.0) for each in (units, survey)
    )
    names = ["head_count", "poverty_gap"]

    def chain(line, columns):
        step = sae.EBP(names, line, errors=errors, keep_observed=False)
        model = sae.make_pipeline(sae.LogTransform(), step).fit(survey[columns], survey["y"])
        return model

    own, rows = chain("line", ["x", "line"]), units.set_index("domain")
    high, low = (chain(line, ["x"]).predict(rows) for line in (20.0, 12.0))
    expected = (
        pd.DataFrame(np.where(rows[["x"]] > 0, high, low), rows.index).groupby("domain").mean()
    )
    table = sae.estimate(
        own, sae.DomainFrame.from_units(units, "domain"), n_resamples=20, random_state=0
    )
    assert_allclose(
        table["estimate"], expected.T.to_numpy().ravel(), atol=1e-12 if errors == "normal" else 5e-4
    )
    assert len(own[-1].coef_) == 1
    assert table["mse"].between(1e-6, 0.02).all()


def test_a_line_from_a_function_has_the_error_of_the_relative_one():
    _, survey, frame = skewed("normal", 20)
    tables = [
        sae.estimate(
            sae.make_pipeline(sae.LogTransform(), sae.EBP("head_count", line)).fit(
                survey[["x"]], survey["y"]
            ),
            frame,
            n_resamples=30,
            random_state=0,
        )
        for line in (None, lambda y: 0.6 * np.median(y))
    ]
    assert_allclose(*(table["estimate"] for table in tables))
    assert_allclose(*(table["mse"] for table in tables), rtol=0.05)


def test_a_condensed_census_keeps_clusters_variances_and_errors(monkeypatch):
    data = dense.population(4, sd=(0.4, 0.4, 0.5), slope=0.5, size=(300, 400))
    data = dense.as_data(
        data.units.assign(sampled=data.units["sampled"] & (data.units.index % 5 == 0))
    )
    model = fitted(sae.EBP(NAMES[:3], LINE, variance="x0", errors="empirical"), data=data)
    condensed = sae.estimate(model, data.frame, n_resamples=20, random_state=0)["mse"]
    monkeypatch.setattr(linked, "_LINES_WORTH_CONDENSING", 10**9)
    plain = fitted(model[-1].set_params(shortcuts=False), data=data)
    exact = sae.estimate(plain, data.frame, n_resamples=20, random_state=0)["mse"]
    assert not np.allclose(condensed, exact, rtol=1e-9, atol=0)
    assert_allclose(condensed, exact, rtol=0.03)


def test_limits_reach_a_head_count_of_zero_or_one():
    units, survey, frame = skewed("normal", size=30)
    for line, end, limit in ((7.0, 0.0, "lower"), (60.0, 1.0, "upper")):
        model = sae.make_pipeline(sae.LogTransform(), sae.EBP("head_count", line))
        table = sae.estimate(
            model.fit(survey[["x"]], survey["y"]), frame, n_resamples=60, random_state=0
        )
        at_end = (units["y"] < line).groupby(units["domain"]).mean() == end
        assert at_end.sum() > 5
        assert np.mean(table[limit][at_end] == end) > 0.85
