"""Each misfit is named, its advice silences the warning, and a true model is left in peace."""

import numpy as np
import pandas as pd
import pytest

import sklearn_sae as sae
from sklearn_sae.exceptions import collect_warnings


def make(kind="true", seed=0, n_domains=60, size=150):
    rng, count = np.random.default_rng(seed), n_domains * size
    domain, levels = np.arange(count) // size, rng.normal(0, 0.6, n_domains)
    x, errors = levels[domain] + rng.normal(size=count), rng.normal(size=count)
    errors = {
        "skewed": 1 - rng.exponential(size=count),
        "tails": rng.standard_t(3, count) / 3**0.5,
        "growing": errors * np.exp(0.4 * x),
        "by domain": errors * np.exp(rng.normal(0, 0.4, n_domains))[domain],
    }.get(kind, errors)
    effects = rng.normal(0, 0.15, n_domains) + 0.6 * levels * (kind == "context")
    units = pd.DataFrame(
        {"domain": domain, "x": x, "y": np.exp(3 + 0.5 * x + effects[domain] + 0.5 * errors)}
    )
    chance = np.full(count, 0.15)
    if kind in ("informative", "by feature"):
        chance = np.where((errors if kind == "informative" else x) > 0, 0.24, 0.06)
    chosen = (rng.random(count) < chance) & (domain < n_domains - 8)
    census = units.assign(x=x + rng.normal(0, 0.4, n_domains)[domain] * (kind == "old"))
    frame = sae.DomainFrame.from_units(census.drop(columns="y"), "domain")
    return units[chosen].set_index("domain"), frame, 1 / chance[chosen]


def messages(data, *steps, weighted=False, features=("x",)):
    survey, frame, weights = data
    model = sae.make_pipeline(*steps)
    with collect_warnings():
        model.fit(survey[list(features)], survey["y"], sample_weight=weights if weighted else None)
    with collect_warnings() as caught:
        sae.estimate(model, frame, mse=None)
    return " ".join(map(str, caught))


def head_count(**options):
    return sae.LogTransform(), sae.EBP("head_count", 14.0, **options)


def mean(**options):
    return sae.LogTransform(), sae.EBLUP(**options), sae.BackTransform()


def test_a_true_model_is_left_in_peace():
    found = [messages(make(seed=s), *chain()) for s in range(30) for chain in (head_count, mean)]
    assert np.mean([bool(each) for each in found]) < 0.05


def test_sampling_by_a_feature_is_no_misfit():
    for seed in range(5):
        found = messages(make("by feature", seed), *head_count())
        assert "probably" not in found
        assert "older than the survey" not in found


def test_shape_of_the_errors():
    data = make("skewed")
    assert "takes the errors as normal" in messages(data, *head_count(errors="normal"))
    assert not messages(data, *head_count())


@pytest.mark.parametrize(
    ("kind", "text"), [("growing", "differs with 'x'"), ("by domain", "differs by domain")]
)
def test_spread_of_the_errors(kind, text):
    data = make(kind)
    assert text in messages(data, *head_count(errors="normal"))
    assert not messages(data, *head_count(variance="auto"))


def test_effects_that_follow_the_fixed_part():
    data = make("context")
    assert "effects follow the fixed part" in messages(data, *head_count())
    assert not messages(data, sae.DomainMeans(data[1]), *head_count())


def test_informative_weights_that_are_set_aside():
    data = make("informative")
    found = messages(data, *mean(use_weights=False), weighted=True)
    assert "weights are set aside" in found
    assert "but the survey's own is" in found
    assert "weights" not in messages(data, *mean(), weighted=True)


def test_an_old_census():
    data = make("old")
    assert "older than the survey" in messages(data, *mean())
    assert "older" not in messages(data, sae.DomainMeans(data[1], "x"), *mean(), features=())


def findings(data, *steps):
    survey, frame, _ = data
    return sae.diagnostics.misfit(sae.make_pipeline(*steps).fit(survey[["x"]], survey["y"]), frame)


@pytest.mark.parametrize(("kind", "check"), [("tails", "tail"), ("growing", "spread")])
def test_what_no_remedy_would_help_is_in_the_diagnostics_only(kind, check):
    data = make(kind)
    assert not messages(data, *mean())
    assert not findings(data, *mean()).loc[check, "warns"]


def test_a_long_tail_matters_to_a_mean_only():
    assert "tail" not in findings(make("tails"), *head_count()).index


def test_the_report_notes_what_did_not_warn():
    pytest.importorskip("jinja2")
    survey, frame, _ = make("growing", n_domains=20)
    model = sae.make_pipeline(*mean()).fit(survey[["x"]], survey["y"])
    checks = sae.report(model, frame, n_resamples=20).diagnostics
    assert checks.loc[checks["finding"].str.contains("variance differs"), "verdict"].tolist() == [
        "note"
    ]


@pytest.mark.parametrize(
    ("outcome", "words", "advised"),
    [
        (lambda y: (y > 50) * 1.0, "LogisticEBP", sae.LogisticEBP()),
        (lambda y: (y / 15).round(), "negative_binomial", sae.GLMM("negative_binomial")),
        (lambda y: y * (y > 20), "TwoPart", sae.TwoPart()),
        (lambda y: y**2, "GLMM('gamma')", sae.GLMM("gamma")),
    ],
)
def test_a_y_that_is_far_from_normal_is_sent_to_one_model_that_ends_the_matter(
    outcome, words, advised
):
    survey, frame, weights = make(n_domains=30)
    data = survey.assign(y=outcome(survey["y"])), frame, weights
    advice = findings(data, sae.EBLUP()).query("warns")["advice"]
    assert len(advice) > 0
    assert all(words in each for each in advice)
    assert "variance='auto'" not in messages(data, sae.EBLUP())
    assert not messages(data, advised)


def test_the_advice_does_not_name_a_step_that_is_in_use():
    survey, frame, _ = make("context")
    survey = survey.assign(z=np.random.default_rng(0).normal(size=len(survey)))
    means = frame.to_pandas().assign(z=np.random.default_rng(1).normal(0, 0.05, len(frame)))
    model = sae.make_pipeline(sae.DomainMeans(means, "z"), sae.EBLUP())
    found = sae.diagnostics.misfit(model.fit(survey[["x", "z"]], np.log(survey["y"])), means)
    assert "are biased" in found.loc["domain effects", "finding"]
    assert not found.loc["domain effects", "warns"]


def test_disagreement_between_domains():
    """Wrong in half the domains one way and in half the other, so that the nation looks right."""
    survey, frame, weights = make()
    means = frame.to_pandas()
    means["x"] += np.where(means.index % 2, 2.0, -2.0)
    found = messages((survey.assign(y=np.log(survey["y"])), means, weights), sae.EBLUP())
    assert "further from the survey's own than their errors allow" in found


def test_a_variance_from_features_with_extreme_values():
    survey = make()[0]
    size = np.exp(1.5 * survey[["x"]])
    y = size["x"] * (1 + 0.3 * np.random.default_rng(0).normal(size=len(size)))
    with pytest.warns(sae.exceptions.MisfitWarning, match="Take logs of those features"):
        model = sae.EBLUP(variance="auto").fit(size, y)
    assert model.coef_[0] == pytest.approx(1, abs=0.05)


def test_unequal_weights_with_unequal_variances():
    survey, frame, weights = make("growing")
    unequal = np.exp(1.2 * survey["x"])
    found = messages(
        (survey, frame, unequal * weights.sum() / unequal.sum()), *mean(), weighted=True
    )
    assert "the weights are very unequal" in found
    assert "GLMM('gamma')" in found


def test_a_rate_is_not_held_against_the_mean_count():
    survey, frame, _ = make(n_domains=20)
    counts = np.random.default_rng(0).poisson(5 * np.exp(0.3 * survey["x"]))
    model = sae.GLMM("poisson").fit(survey[["x"]], counts, exposure=np.full(len(survey), 5.0))
    assert sae.diagnostics.misfit(model, frame).empty
