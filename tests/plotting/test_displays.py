import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sklearn_sae import EBLUP, Direct, SmallAreaWarning, datasets, diagnostics, estimate, plotting
from sklearn_sae.model_selection import compare
from sklearn_sae.plotting._classes import class_breaks

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module", params=[12, 3000])
def fit(request):
    data = datasets.make_nested_error(request.param, domain_size=30, random_state=0)
    data.model, data.direct = EBLUP().fit(data.X, data.y), Direct().fit(data.X, data.y)
    data.table, data.direct_table = (estimate(m, data.frame) for m in (data.model, data.direct))
    return data


def test_intervals_are_drawn_in_order_and_no_two_labels_overlap(fit):
    display = plotting.IntervalDisplay.from_estimator(fit.model, fit.frame)
    ends = np.array(display.ax_.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, fit.table.sort_values("estimate")[["lower", "upper"]])
    display.figure_.draw_without_rendering()
    boxes = [label.get_window_extent() for label in display.ax_.get_yticklabels()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_direct_estimates_are_paired_by_label_on_the_given_axes(fit):
    _, ax = plt.subplots()
    display = plotting.ModelVersusDirectDisplay.from_predictions(
        fit.table, fit.direct_table[::-1], ax=ax, c="red"
    )
    expected = np.column_stack([fit.table["estimate"], fit.direct_table["estimate"]])
    np.testing.assert_allclose(display.scatter_.get_offsets(), expected)
    assert display.ax_ is ax


def test_cv_gain_shows_both_cvs_at_each_sample_size(fit):
    ax = plotting.CVGainDisplay.from_estimator(fit.model, fit.direct, fit.frame).ax_
    for dots, table in zip(ax.collections[-2:], (fit.direct_table, fit.table), strict=True):
        np.testing.assert_allclose(dots.get_offsets()[:, 1], table["cv"])
        np.testing.assert_array_equal(dots.get_offsets()[:, 0].round(), table["n"])


def test_cv_gain_hides_no_domain():
    n = [0, 1, *range(2, 90, 5)]
    direct = pd.DataFrame({"n": n, "cv": [np.nan, np.nan, np.inf, 50, *np.linspace(0.1, 0.2, 16)]})
    model = direct.assign(cv=np.linspace(0.15, 0.05, 20))
    ax = plotting.CVGainDisplay.from_predictions(model, direct.iloc[1:]).ax_
    of_direct, of_model = (dots.get_offsets() for dots in ax.collections[-2:])
    np.testing.assert_allclose(of_model, model)
    assert len(of_direct) == 18
    assert 50 in of_direct[:, 1]
    inside = ax.transAxes.inverted().transform(ax.transData.transform([*of_direct, *of_model]))
    assert ((inside >= 0) & (inside <= 1 + 1e-9)).all()
    assert np.ptp(inside[-20:, 1]) > 0.1  # and the huge CV does not flatten the rest
    assert "2 domains with no direct CV" in ax.texts[0].get_text()


def test_cv_gain_needs_no_sample_sizes():
    direct = pd.DataFrame({"cv": [0.1, np.nan, 0.3]})
    ax = plotting.CVGainDisplay.from_predictions(direct.fillna(0.2) / 2, direct).ax_
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), [[3, 0.05], [1, 0.1], [2, 0.15]])


@pytest.mark.parametrize("level", ["unit", "domain"])
def test_residual_plots_show_the_diagnostics_residuals(fit, level):
    table = getattr(diagnostics.residuals(fit.model), level)
    scatter = plotting.ResidualDisplay.from_estimator(fit.model, level=level).scatter_
    np.testing.assert_allclose(scatter.get_offsets(), table)
    x, y = plotting.QQDisplay.from_estimator(fit.model, level=level).scatter_.get_offsets().T
    np.testing.assert_allclose(y, np.sort(table["residual"]))
    assert np.corrcoef(x, y)[0, 1] > 0.9


def test_ranking_has_the_best_on_top_and_marks_a_failure(fit):
    models = {"broken": EBLUP("typo"), "direct": Direct(), "eblup": EBLUP()}
    with pytest.warns(SmallAreaWarning, match="'broken' failed"):
        table = compare(models, fit.X, fit.y, fit.frame)
    ax = plotting.RankingDisplay.from_comparison(table).ax_
    assert [label.get_text() for label in ax.get_yticklabels()] == ["eblup", "direct", "broken"]
    assert ax.yaxis_inverted()
    assert [text.get_text() for text in ax.texts] == ["failed"]
    bar = ax.collections[-1].get_segments()[0][:, 0]
    row = table.loc["direct"]
    np.testing.assert_allclose(bar, row["difference"] + row["margin"] * np.array([-1, 1]))


def test_map_matches_shapes_by_label_and_accounts_for_those_without_a_partner(fit):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    labels = np.arange(12, 0, -1) if len(fit.table) == 12 else np.arange(3000, 2988, -1)
    boxes = shapely.box(labels, 0, labels + 1, 1)
    shapes = geopandas.GeoDataFrame({"domain": labels}, geometry=boxes)
    with pytest.warns(SmallAreaWarning, match="no shape for"):
        display = plotting.ChoroplethDisplay.from_estimator(fit.model, fit.frame, shapes)
    np.testing.assert_allclose(display.values_, fit.table["estimate"].reindex(labels))
    colours = display.colorbar_.mappable.to_rgba(display.values_[1:])
    np.testing.assert_allclose(display.ax_.collections[0].get_facecolor(), colours)
    assert display.ax_.collections[1].get_hatch()
    with pytest.raises(ValueError, match="nearly match"):
        plotting.ChoroplethDisplay.from_predictions(fit.table, shapes.astype({"domain": str}))


def test_missing_intervals_and_missing_matplotlib_are_explained(monkeypatch):
    table = pd.DataFrame({"estimate": [1.0], "lower": np.nan, "upper": np.nan})
    with pytest.raises(ValueError, match="without mse=None"):
        plotting.IntervalDisplay.from_predictions(table)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"sklearn-sae\[plot\]"):
        plotting.IntervalDisplay.from_predictions(table.fillna(1))


def test_several_indicators_get_a_panel_each():
    mean = pd.DataFrame({"estimate": [900, 700.0], "lower": 500, "upper": 1000, "cv": 0.1, "n": 5})
    table = pd.concat({"mean": mean, "rate": mean / 2000}, names=["indicator", "domain"])
    axes = plotting.IntervalDisplay.from_predictions(table).ax_
    assert [ax.get_title("right") for ax in axes] == ["mean", "rate"]
    assert axes[1].get_xlim()[1] < 1 < axes[0].get_xlim()[0]
    for kind in (plotting.CVGainDisplay, plotting.ModelVersusDirectDisplay):
        assert list(kind.from_predictions(table, table).displays_) == ["mean", "rate"]
    with pytest.raises(ValueError, match="2 indicators"):
        plotting.IntervalDisplay.from_predictions(table, ax=plt.subplots()[1])


def test_map_has_classes_with_round_limits_and_marks_unreliable_domains():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    places = np.arange(50)
    table = pd.DataFrame({"estimate": np.exp(places / 7), "cv": places / 100}).rename_axis("area")
    table.loc[0, "cv"] = np.nan
    shapes = geopandas.GeoDataFrame(
        {"area": places}, geometry=shapely.box(places, 0, places + 1, 1)
    )
    display = plotting.ChoroplethDisplay.from_predictions(table, shapes)
    assert display.breaks_.tolist() == [1, 4, 16, 70, 270, 1100]
    _, counts = np.unique(display.ax_.collections[0].get_facecolor(), axis=0, return_counts=True)
    assert counts.tolist() == [10] * 5
    assert np.flatnonzero(display.unreliable_).tolist() == [0, *range(31, 50)]
    assert sum(len(each.get_paths()) for each in display.ax_.collections if each.get_hatch()) == 20
    assert "above 30%" in display.ax_.get_legend().get_texts()[0].get_text()
    smooth = plotting.ChoroplethDisplay.from_predictions(table, shapes, classes=None, max_cv=None)
    assert smooth.breaks_ is None
    assert len(smooth.ax_.collections) == 1


@given(st.lists(st.floats(-1e9, 1e9, width=32), min_size=1, max_size=30), st.integers(2, 9))
def test_classes_rise_and_hold_every_value(values, count):
    breaks = class_breaks(np.array(values), count, None, None)
    assert 2 <= len(breaks) <= count + 1
    assert (np.diff(breaks) > 0).all()
    assert breaks[0] <= min(values) <= max(values) <= breaks[-1]
