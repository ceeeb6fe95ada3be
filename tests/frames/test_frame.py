import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_sae import EBLUP, DomainFrame, SmallAreaWarning
from sklearn_sae.frames import partitions
from tests import dense_nested_error as dense


@pytest.fixture(scope="module")
def data():
    return dense.small_survey()


@pytest.fixture(scope="module")
def model(data):
    return EBLUP().fit(data.X, data.y)


def test_every_way_to_give_the_domains_gives_the_same_values(data, model, monkeypatch):
    monkeypatch.setattr(partitions, "BLOCK_ROWS", 37)
    table, flat = data.table, data.table.reset_index()
    X, labels, sizes = table[["x0", "x1"]].to_numpy(), table.index.to_numpy(), table["N"].to_numpy()
    census = data.population.sample(frac=1, random_state=0)
    counts = pd.concat([census.assign(k=0.25), census.assign(k=0.75), census.assign(k=0, x0=1e3)])
    expected = model.predict(table)
    for values in [
        model.predict(flat),
        model.predict(flat.rename(columns={"domain": "d", "N": "size"}), "d", "size"),
        model.predict(X, groups=labels, N=sizes),
        model.predict(DomainFrame(X, labels, sizes)),
        model.predict(DomainFrame(flat.rename(columns={"N": "size"}), "domain", "size")),
        model.predict(DomainFrame.from_units(census, "domain")),
        model.predict(DomainFrame.from_units(census.set_index("domain"))),
        model.predict(DomainFrame.from_counts(counts, "domain", "k")),
    ]:
        assert_allclose(values, expected, rtol=1e-12)


def test_model_fitted_on_arrays_matches_features_by_position(data, model):
    unnamed = EBLUP().fit(data.X.to_numpy(), data.y.to_numpy(), data.X.index.to_numpy())
    frame = DomainFrame(data.table.reset_index().drop(columns="region"), "domain")
    units = DomainFrame.from_units(data.population[["domain", "x0", "x1"]], "domain")
    for each in (frame, units):
        assert_allclose(unnamed.predict(each), model.predict(data.frame))
    with pytest.raises(ValueError, match="3 features.*expecting 2"):
        unnamed.predict(data.means)


def test_frame_keeps_its_values_when_the_users_table_changes(data, model):
    table = data.table.copy()
    frame = DomainFrame(table)
    table.iloc[:, :] = 1.0
    assert_allclose(model.predict(frame), model.predict(data.table))


def test_feature_named_n_is_no_size(data):
    X = data.X.rename(columns={"x1": "N"})
    assert_allclose(EBLUP().fit(X, data.y).predict(X), EBLUP().fit(data.X, data.y).predict(data.X))


def test_frame_with_no_sampled_domain_warns(data, model):
    with pytest.warns(SmallAreaWarning, match="None of the frame's domains"):
        model.predict(data.table.rename(index="area {}".format))


def test_census_weights_are_not_ignored(data, model):
    frame = DomainFrame.from_units(data.population.assign(people=2), "domain", weights="people")
    with pytest.raises(ValueError, match="cannot use the frame's weights"):
        model.predict(frame)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda t: DomainFrame(t.reset_index()), "no domain labels"),
        (lambda t: DomainFrame(t, "county"), "'county' is no column"),
        (lambda t: DomainFrame(t, size="units"), "'units' is no column"),
        (lambda t: DomainFrame(t, size=np.ones(3)), "3 values"),
        (lambda t: DomainFrame(t[["x0", "x0", "N"]]), "more than once"),
        (lambda t: DomainFrame.from_units(t.reset_index()), "domain="),
        (lambda t: DomainFrame.from_units(t, weights="people"), "weights= must name"),
        (lambda t: DomainFrame.from_counts(t.assign(N=-1)), "negative"),
        (lambda t: DomainFrame.from_counts(t.assign(N=0)), "zero in 9 domains"),
    ],
)
def test_wrong_frame_is_named(data, build, message):
    with pytest.raises(ValueError, match=message):
        build(data.table)


def test_y_in_another_row_order_than_x_is_refused(data):
    with pytest.raises(ValueError, match="another order"):
        EBLUP().fit(data.X, data.y.sort_values())


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda X: 2 * X["x0"] - X["x1"] + 1e6, "'extra' is collinear with 'x0', 'x1'"),
        (lambda X: 0.1, "constant.*'extra'"),
        (lambda X: pd.Timestamp("2020-01-01"), "'extra' must hold numbers, not datetime"),
        (lambda X: 1j, "Complex"),
    ],
)
def test_unusable_feature_is_named(data, column, message):
    with pytest.raises(ValueError, match=message):
        EBLUP().fit(data.X.assign(extra=column), data.y)


def test_level_that_the_survey_lacks_is_named(data):
    model = EBLUP().fit(data.X.assign(kind=np.resize(["a", "b"], len(data.y))), data.y)
    with pytest.raises(ValueError, match="'kind' has levels that the survey lacks.*'c'"):
        model.predict(data.X.assign(kind="c"))


def test_reordered_series_beside_plain_numbering_warns(data):
    survey = data.survey.reset_index(drop=True)
    with pytest.warns(SmallAreaWarning, match="'y'.*another order|y has.*another order"):
        EBLUP().fit(survey[["x0"]], survey["y"].sort_values(), survey["domain"])


def test_notebook_shows_a_frame_without_reading_its_census(tmp_path):
    census = pd.DataFrame({"county": ["<b>", "<b>", "z"], "age": [1, 2, 3]})
    census.to_parquet(tmp_path / "census.parquet")
    frame = DomainFrame.from_units(tmp_path / "census.parquet", "county")
    (tmp_path / "census.parquet").unlink()
    page = frame._repr_html_()
    assert all(text in page for text in ("3 units", "&lt;b&gt;", "<td>2</td>", "age"))


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_stock_pipeline_is_told_why_it_cannot_take_a_frame():
    from sklearn.compose import make_column_transformer
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    from sklearn_sae import EBLUP, datasets

    data = datasets.make_nested_error(random_state=0)
    for step in (StandardScaler(), make_column_transformer((StandardScaler(), ["x0"]))):
        model = make_pipeline(step.set_output(transform="pandas"), EBLUP()).fit(data.X, data.y)
        with pytest.raises(ValueError, match=r"sklearn_sae\.make_pipeline"):
            model.predict(data.frame)
