"""A frame that contradicts the survey is noticed, and one that agrees with it is not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import sklearn_sae as sae
from sklearn_sae import EBLUP, DomainFrame, datasets, diagnostics, estimate, make_pipeline
from sklearn_sae.exceptions import FrameMismatchWarning, LabelWarning, SizeWarning
from sklearn_sae.frames.parquet import ParquetPartitions

FEATURES = ["income", "male", "score"]
SLIPS = {
    "monthly": "income = income / 12",
    "thousands": "income = income / 1000",
    "cents": "income = income * 100",
    "1 and 2": "male = male + 1",
    "per cent": "male = 100 * male",
    "reversed": "male = 1 - male",
    "centred, smaller": "score = score / 100",
    "centred, larger": "score = score * 100",
}
CHAINS = {
    "EBLUP": lambda: [EBLUP()],
    "GREG": lambda: [sae.GREG()],
    "EBP": lambda: [sae.LogTransform(), sae.EBP("head_count", 20)],
    "trees": lambda: [sae.MixedEffectsRegressor(LinearRegression())],
}


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    domain = np.repeat(range(30), 200)
    columns = {
        "domain": domain,
        "income": rng.lognormal(10, 1.2, 6000),
        "male": 1.0 * (rng.random(6000) < np.linspace(0.1, 0.9, 30)[domain]),
        "score": rng.normal(np.linspace(-1.5, 1.5, 30)[rng.permutation(30)][domain]),
    }
    people = pd.DataFrame(columns)
    return people.assign(y=20 + people["score"] + rng.normal(rng.normal(size=30)[domain]))


def fitted(people, *steps, **params):
    survey = people.iloc[::10].set_index("domain")
    return make_pipeline(*steps).fit(survey[FEATURES], survey["y"], **params)


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("slip", SLIPS)
def test_feature_in_other_units_or_coding_is_named(people, chain, slip):
    model, name = fitted(people, *CHAINS[chain]()), SLIPS[slip].split()[0]
    frames = [DomainFrame.from_units(people.eval(SLIPS[slip]), "domain")]
    frames += [frames[0].to_pandas()] if chain in ("EBLUP", "GREG") else []
    for frame in frames:
        with pytest.warns(FrameMismatchWarning, match=f"'{name}'"):
            model.predict(frame)
        table = diagnostics.survey_versus_frame(model, frame)
        assert table.index[table["differs"]].tolist() == [name]


@pytest.mark.parametrize("chain", CHAINS)
def test_the_right_frame_or_a_part_of_it_passes(people, chain, silent):
    model = fitted(people, *CHAINS[chain](), sample_weight=np.full(600, 10.0))
    with silent(FrameMismatchWarning, LabelWarning, SizeWarning):
        for count in (30, 9, 1):
            model.predict(DomainFrame.from_units(people[people["domain"] < count], "domain"))


def test_oversampling_large_units_is_no_mismatch(silent):
    for seed in range(10):
        firms = datasets.make_business_survey(random_state=seed)
        with silent(FrameMismatchWarning, SizeWarning):
            for weights in (None, firms.sample_weight):
                EBLUP().fit(firms.X, firms.y, sample_weight=weights).predict(firms.frame)


@pytest.mark.parametrize("slip", ["x = x + 1", "x = x / 12", "x = -x"])
def test_area_level_frame_that_differs_from_the_fitted_rows_is_named(rates, slip):
    model = sae.FayHerriot().fit(rates[["x"]], rates["p"], sampling_variance=rates["v"])
    for frame in (rates, rates[["x"]]):
        with pytest.warns(FrameMismatchWarning, match="'x'"):
            model.predict(frame.eval(slip))


def test_table_has_both_sides_means_and_spreads(people):
    survey, weights = people.iloc[::10][FEATURES], np.tile([5.0, 15.0], 300)
    model = fitted(people, EBLUP(), sample_weight=weights)
    table = diagnostics.survey_versus_frame(model, DomainFrame.from_units(people, "domain"))
    mean = np.average(survey, axis=0, weights=weights)
    spread = np.sqrt(np.average((survey - mean) ** 2, axis=0, weights=weights))
    census = people[FEATURES]
    expected = [mean, census.mean(), spread, census.std(ddof=0), (census.mean() - mean) / spread]
    assert_allclose(table.drop(columns="differs").T, expected)
    assert not table["differs"].any()


@pytest.mark.parametrize("chain", ["EBLUP", "EBP"])
def test_checks_make_no_pass_over_a_census_on_disk(people, chain, tmp_path, monkeypatch):
    people.to_parquet(tmp_path / "census.parquet")
    model, frame = fitted(people, *CHAINS[chain]()), DomainFrame.from_units(tmp_path, "domain")
    reads, read = [], ParquetPartitions.read
    monkeypatch.setattr(ParquetPartitions, "read", lambda *a: reads.append(1) or read(*a))
    model.predict(frame)
    checked = len(reads)
    model[-1]._estimate(model[-1]._rows(frame, None, None))
    assert checked == len(reads) - checked > 0


def test_checks_run_in_no_replicate(people, monkeypatch):
    calls = []
    for module in (sae.base.step, sae.base.model, sae.base.transform, sae.base.adjustment):
        for name in [name for name in vars(module) if name.startswith(("warn_of", "warn_if"))]:
            monkeypatch.setattr(module, name, lambda *_, name=name: calls.append(name))
    model = fitted(people, sae.LogTransform(), EBLUP(), sae.BackTransform())
    frame, counts = DomainFrame.from_units(people, "domain"), []
    for mse in (None, "bootstrap"):
        calls.clear()
        estimate(model, frame, mse=mse, n_resamples=20)
        counts.append(len(calls))
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("model", [EBLUP(), sae.Direct(), sae.EBP("head_count", 9)])
def test_frame_of_only_the_sample_is_questioned(data, model, weighted, silent):
    model.fit(data.X, data.y, sample_weight=data.sample_weight if weighted else None)
    frame = DomainFrame.from_units(data.survey, "domain")
    with pytest.warns(SizeWarning, match="equals the sample size in 30 domains"):
        model.predict(frame)
    with silent(SizeWarning):
        model.fit(data.X, data.y, sample_weight=np.ones(len(data.y))).predict(frame)


@pytest.mark.parametrize("factor", [0.25, 0.5, 2, 1000])
def test_sizes_far_from_the_weights_are_questioned(data, factor, silent):
    weights, frame = data.sample_weight, data.means.assign(N=np.round(data.means["N"] * factor))
    with pytest.warns(SizeWarning, match="The weights add up to 7752, but the frame has"):
        EBLUP().fit(data.X, data.y, sample_weight=weights).predict(frame)
    with silent(SizeWarning):
        EBLUP().fit(data.X, data.y, sample_weight=weights / weights.mean()).predict(frame)


@pytest.mark.parametrize(
    ("size", "weight", "message"),
    [(15.2, None, r"fraction in 1 domain.*1 \(15.200\)"), (15.0, 1267.0, r"far from.*1 \(N=15,")],
)
def test_thousands_separator_in_a_size_is_questioned(data, size, weight, message):
    frame = data.means.assign(N=15_200.0)
    frame.loc[1, "N"] = size
    weights = weight and np.full(len(data.y), weight)
    with pytest.warns(SizeWarning, match=message):
        EBLUP().fit(data.X, data.y, sample_weight=weights).predict(frame)


@pytest.mark.parametrize(
    ("labels", "share"), [(["Iowa"], 1), (["All"], 0.9), (["North total", "South total"], 0.4)]
)
def test_row_of_totals_is_questioned(labels, share):
    corn = datasets.load_corn()
    frame = corn.frame.to_pandas().astype(float)
    total = frame.mean().to_dict() | {"N": round(share * frame["N"].sum())}
    for label in labels:
        frame.loc[label] = total
    with pytest.warns(SizeWarning, match=f"{labels[-1]!r} looks like a total"):
        EBLUP().fit(corn.X, corn.y).predict(frame)


def test_row_of_totals_among_direct_estimates_is_questioned(rates):
    rates = rates.rename(index=lambda area: f"area {area}" if area < 39 else "Total")
    with pytest.warns(LabelWarning, match="include 'Total'"):
        sae.FayHerriot().fit(rates[["x"]], rates["p"], sampling_variance=rates["v"])


def test_domain_that_vanishes_while_another_appears_is_questioned(data, silent):
    model = EBLUP().fit(data.X.rename(index={26: 46113}), data.y.to_numpy())
    with pytest.warns(LabelWarning, match=r"\(46113\) that the frame lacks.*\(46102\)"):
        model.predict(data.means.rename(index={26: 46102}))
    with silent(LabelWarning):
        model.predict(data.means.rename(index={26: 46113}))
        model.predict(data.means.drop(index=26))
        model.predict(data.means.iloc[22:])


def test_domain_spelt_in_two_ways_in_the_survey_is_questioned(data):
    names = {d: f"St. Louis {d}" for d in range(30)}
    labels = data.X.index.map(names).to_numpy(copy=True)
    labels[0] = "St Louis 0"
    with pytest.warns(LabelWarning, match="'St Louis 0' and 'St. Louis 0'"):
        EBLUP().fit(data.X, data.y, labels).predict(DomainFrame(data.means, [*names.values()]))


@pytest.mark.parametrize(
    ("common", "rare", "alike"),
    [
        ("South", "South.", True),
        ("Upper East", "Upper-East", True),
        ("Région 1", "Region 1", True),
        ("South", "Suoth", True),
        ("Ashanti", "Ashantti", True),
        ("Zone A", "Zone B", False),
        ("Region VII", "Region VIII", False),
        ("Upper East", "Upper West", False),
        ("1.12", "11.2", False),
        ("<5", ">5", False),
    ],
)
def test_regions_that_nearly_match_are_questioned(data, common, rare, alike, silent):
    frame = data.means.assign(region=["North"] * 15 + [common] * 14 + [rare])
    with pytest.warns(LabelWarning, match="nearly match") if alike else silent(LabelWarning):
        estimate(EBLUP().fit(data.X, data.y), frame, by="region")
