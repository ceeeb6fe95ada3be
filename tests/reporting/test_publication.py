"""A table to publish, from the fit to the files."""

import io
import pickle
import re
from itertools import combinations

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_sae as sae
from sklearn_sae import datasets, estimate, report
from sklearn_sae.reporting import _figures, _replicates
from tests.reporting.attack import ranges

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
CELLS, GIANT = ["region", "trade"], ("north", "t0")


@pytest.fixture(scope="module")
def firms():
    """One firm is most of its cell, and another cell has two respondents."""
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([["north", "south", "west"], ["t0", "t1", "t2", "t3"]])
    units = cells.repeat(100).to_frame(index=False, name=CELLS).assign(x=rng.normal(size=1200))
    units.loc[0, "x"] = 8
    effects = rng.normal(0, 0.2, 12).repeat(100)
    y = np.exp(6 + units["x"] + effects + rng.normal(0, 0.4, 1200))
    survey = units[::5].drop(range(610, 700, 5))
    model = sae.make_pipeline(sae.LogTransform(), sae.EBLUP(), sae.BackTransform())
    model.fit(survey, y[survey.index], groups=CELLS)
    return model, sae.DomainFrame.from_units(units, CELLS), y, units


@pytest.fixture(scope="module")
def data():
    return datasets.make_nested_error(12, sample_size=np.arange(12) + 3, random_state=0)


def sheets(result):
    result.to_excel(file := io.BytesIO())
    return openpyxl.load_workbook(file)


@pytest.mark.usefixtures("no_pictures")
def test_cells_at_risk_are_marked_and_nothing_is_called_safe(firms):
    model, frame, y, _ = firms
    result = report(model, frame, n_resamples=40)
    table = result.estimates
    assert table.index[table["at_risk"]].tolist() == [GIANT, ("south", "t2")]
    assert table.loc[GIANT, "reliability"] == "dominated"
    assert table["estimate"].notna().all()
    assert result.to_html().count(">at risk</span></td>") == 2
    assert "marked, not protected" in result.about["Disclosure"]

    first, second = y[:100:5].nlargest(2)
    p = 100 * (table.loc[GIANT, "total"] - first - second) / first
    for factor in (0.99, 1.01):
        flags = report(model, frame, mse=None, p_percent=p * factor).estimates["at_risk"]
        assert flags[GIANT] == (factor > 1)

    areas = pd.DataFrame({"x": np.arange(9.0)}).rename_axis("area")
    model = sae.FayHerriot().fit(areas, y[1:10].to_numpy(), sampling_variance=np.full(9, 50.0))
    assert report(model, areas).about["Disclosure"].startswith("Not checked")


def test_blank_figure_is_nowhere_and_cannot_be_recovered(firms, monkeypatch):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    model, frame, *_ = firms
    boxes = shapely.box(np.arange(12), 0, np.arange(12) + 1, 1)
    shapes = geopandas.GeoDataFrame(frame.domains.to_frame(index=False), geometry=boxes)
    drawn = []

    def render(draw, *how):
        ax = _figures.pyplot().Figure().add_subplot()
        draw(ax=ax)
        drawn.extend(np.ravel(each.get_offsets()) for each in ax.collections)
        drawn.append(ax.figure.axes[-1].get_ylim())
        return "image/png", b""

    monkeypatch.setattr(_figures, "_render", render)
    options = {"subtotals": True, "n_resamples": 40, "random_state": 0}
    result = report(model, frame, shapes=shapes, show="total", suppress=True, **options)
    table, whole = result.estimates, estimate(model, frame, **options)
    blank = table["total"].isna()
    assert blank[GIANT]
    assert blank["south", "t2"]
    assert not blank["All", "All"]
    monkeypatch.setattr(_figures, "_render", lambda *how: ("image/png", b""))
    unsuppressed = report(model, frame, **options).diagnostics
    pd.testing.assert_frame_equal(result.diagnostics, unsuppressed)
    assert_allclose(table["total"][~blank], whole["total"][~blank])
    low, high = ranges(table["total"])
    assert (high - low > 1).all()
    at, secret = table.index[blank].get_loc(GIANT), whole.loc[GIANT, "total"]
    assert low[at] < 0.81 * secret < 1.19 * secret < high[at]

    assert table[blank].drop(columns=["n", "N", "in_sample", "reliability"]).isna().all(axis=None)
    means = whole.loc[blank, ["estimate", "lower", "upper"]]
    totals = means.mul(whole["N"][blank], axis=0).to_numpy().ravel()
    secrets = np.r_[means.to_numpy().ravel(), totals]
    cells = [each.value for sheet in sheets(result) for row in sheet for each in row]
    numbers = np.concatenate([[each for each in cells if isinstance(each, float)], *drawn])
    shown = whole["total"][~blank].drop("All", level="trade").iloc[0]
    assert np.isclose(numbers, shown).sum() >= 3  # in both sheets and in a chart
    assert not np.isclose(numbers[:, None], secrets, rtol=1e-9).any()
    page, stored = result.to_html(), pickle.dumps(result)
    assert f"{shown:,.0f}" in page
    assert not any(f"{value:,.0f}" in page for value in totals)
    assert not any(value.tobytes() in stored for value in secrets)


@pytest.mark.usefixtures("no_pictures")
def test_direct_estimates_give_no_blank_away_either(firms):
    model, frame, *_ = firms
    table = report(model, frame, subtotals=True, suppress=True, n_resamples=40).estimates
    assert table["direct"].notna().any()
    for region, trade in table.index[table["direct"].isna()]:
        assert table.loc[[(region, "All"), ("All", trade)], "direct"].isna().all()


@pytest.mark.usefixtures("no_pictures")
def test_suppressed_report_has_no_warnings_text_target_or_coefficient(data):
    model = sae.make_pipeline(sae.EBLUP(), sae.RatioBenchmark(98765.0)).fit(data.X, data.y)
    pages = [report(model, data.frame, mse=None, suppress=s).to_html() for s in (False, True)]
    assert [bool(re.search("98,?765", page)) for page in pages] == [True, False]
    assert all("TargetWarning" in page for page in pages)
    assert ["<th>intercept" in page for page in pages] == [True, False]


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("kind", [sae.Direct, sae.MixedEffectsClassifier])
def test_rare_class_is_blank_with_another_of_its_domain(kind):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"d": np.repeat(range(6), 60), "y": rng.choice(list("abc"), 360)})
    people.loc[:59, "y"] = ["a", *["b", "c"] * 29, "b"]
    frame = pd.DataFrame({"N": 61}, pd.RangeIndex(6, name="d"))
    model = kind().fit(people[["d"]], people["y"], groups="d")
    table = report(model, frame, subtotals=True, suppress=True, show="percent").estimates
    assert table.loc[("a", 0), "reliability"] == "withheld"
    low, high = ranges(table["total"], table["N"].to_numpy())
    assert (high - low > 0.1).all()


@pytest.mark.usefixtures("no_pictures")
def test_totals_have_their_limits_regions_and_subtotals_in_page_and_workbook(data):
    model = sae.EBLUP().fit(data.X, data.y)
    result = report(model, data.frame, show="total", beside="region", subtotals=True)
    book = sheets(result)
    headings, *rows = book.active.values
    sheet = pd.DataFrame(rows, columns=headings).set_index(["region", "domain"])
    assert headings[2:7] == ("Total", "Lower", "Upper", "CV", "Reliability")
    assert re.fullmatch(r"#,##0(\.0+)?", book.active["C2"].number_format)
    assert book.active["F2"].number_format == "0.0%"
    regions = estimate(model, data.frame, by="region")
    expected = regions[["estimate", "lower", "upper"]].mul(regions["N"], axis=0)
    shown = sheet.xs("All", level="domain").drop("All")
    assert_allclose(shown[["Total", "Lower", "Upper"]], expected)
    assert_allclose(
        shown["Direct"] / regions["N"].values,
        report(model, data.frame, by="region").estimates["direct"],
    )
    assert_allclose(result.estimates["total_upper"], sheet["Upper"])
    assert result.to_html().count('class="subtotal"') == len(regions) + 1

    plain = sheets(report(model, data.frame, beside="region")).active
    region = data.frame.column("region")
    assert [row[:2] for row in plain.values][1:] == [(str(v), str(k)) for k, v in region.items()]


@pytest.mark.usefixtures("no_pictures")
def test_each_indicator_is_shown_in_a_way_that_suits_it(data):
    model = sae.Direct(indicator=["mean", "head_count", "gini"], threshold=10).fit(data.X, data.y)
    table = estimate(model, data.frame)
    for show, factors in [("percent", [1, 100, 100]), ("total", [table["N"].iloc[-1]] * 2 + [1])]:
        headings, *rows = sheets(report(model, data.frame, show=show)).active.values
        shown = pd.DataFrame(rows, columns=headings)["Estimate"]
        assert_allclose(shown[11::12], table["estimate"][11::12] * factors)


@pytest.mark.parametrize(
    "options",
    [
        {"show": "percent"},
        {"show": "sum"},
        {"suppress": "no"},
        {"p_percent": 0.2},
        {"beside": "domain", "by": "region"},
        {"wording": {"The CV is at most {0}%.": "Klein."}},
        {"wording": {"decimal mark": ","}},
    ],
)
def test_options_that_cannot_be_met_are_named(data, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        report(sae.EBLUP().fit(data.X, data.y), data.frame, **options)


def test_every_sentence_can_be_put_in_another_language(data):
    model = sae.EBLUP().fit(data.X, data.y)
    english = report(model, data.frame, show="total")
    phrases = enumerate(english.phrases())
    wording = {text: f"Ж{i} " + " ".join(re.findall(r"{\d+}", text)) for i, text in phrases}
    wording |= {"language": "ru", "decimal mark": ",", "thousands mark": " "}
    result = report(model, data.frame, show="total", wording=wording)
    body = re.sub("<[^>]*>", " ", result.to_html().partition("<body>")[2])
    assert set(re.findall("[A-Za-z]{4,}", body)) <= {
        "Small",
        "area",
        "estimates",
        "middot",
        "EBLUP",
        "intercept",
    }
    assert f"{100 * result.estimates['cv'].iloc[0]:.1f}%".replace(".", ",") in body
    assert wording["Total and interval"].strip() in result.pictures[0].content.decode()
    assert all(cell.value.startswith("Ж") for cell in sheets(result).active[1])


def test_flags_get_enough_replicates_to_hardly_depend_on_the_seed():
    cv, rng = np.geomspace(0.05, 0.6, 300), np.random.default_rng(0)

    def run(n_resamples):
        count = n_resamples or 200
        table = pd.DataFrame({"cv": cv * np.sqrt(rng.chisquare(count, len(cv)) / count)})
        table.attrs = {"mse": "bootstrap", "n_resamples": count}
        return table

    changes = {}
    for count in (200, None):
        tables = [_replicates.settled(run, count, (0.2, 0.3)) for _ in range(20)]
        flags = [np.digitize(table["cv"], (0.2, 0.3)) for table in tables]
        changes[count] = np.mean([np.sum(a != b) for a, b in combinations(flags, 2)])
        stated = [_replicates.expected_changes(table, (0.2, 0.3)) for table in tables]
        assert np.mean(stated) == pytest.approx(changes[count], rel=0.25)
    assert changes[None] < 0.02 * len(cv) < changes[200]


@pytest.mark.usefixtures("no_pictures")
def test_one_figure_with_two_errors_is_explained(data):
    model = sae.EBLUP().fit(data.X, data.y)
    same = estimate(model, data.frame).eval("cv = 2 * cv")
    checks = [report(model, data.frame, direct=d).diagnostics["check"] for d in (None, same)]
    assert [each.str.contains("two CVs").sum() for each in checks] == [0, 1]


@pytest.mark.usefixtures("no_pictures")
def test_giant_is_found_in_its_own_subgroup_of_a_domain(firms):
    units = firms[3].assign(old=np.arange(1200) % 2)
    survey, y = units[::5], firms[2][::5]
    model = sae.make_pipeline(sae.LogTransform(), sae.EBLUP(), sae.BackTransform())
    model.fit(survey, y, groups=CELLS)
    frame = sae.DomainFrame.from_units(units, CELLS)
    options = {"by": ["trade", "old"], "subtotals": True, "n_resamples": 20}
    table = report(model, frame, **options).estimates
    assert table["at_risk"]["t0", 0]
    assert not table["at_risk"]["t0", 1]
    assert_allclose(table["direct"]["t0", 1], y[survey.eval("trade == 't0' and old == 1")].mean())
    unaware = report(firms[0], frame, **options).estimates["at_risk"]  # its survey lacks the column
    assert unaware["t0"].all()
    assert not unaware[["t1", "t2", "t3"]].any()
    low, high = ranges(report(model, frame, suppress=True, **options).estimates["total"])
    assert len(low) >= 4
    assert (high - low > 1).all()
