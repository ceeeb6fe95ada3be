"""Arrow's data sets, folders and stored indexes give the census that is in memory."""

import datetime
import pickle
from decimal import Decimal

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from pyarrow import dataset

from sklearn_sae import EBLUP, DomainFrame, datasets, estimate
from sklearn_sae.exceptions import LabelWarning

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")

DATA = datasets.make_nested_error(12, random_state=0)
CENSUS = DATA.population[["domain", "x0", "x1"]].reset_index(drop=True)


def assert_same(source, table, domain="domain"):
    found, right = (DomainFrame.from_units(each, domain).to_pandas() for each in (source, table))
    assert found.index.tolist() == right.index.tolist()
    assert found.columns.tolist() == right.columns.tolist()
    assert_allclose(found, right, atol=1e-12)


@pytest.mark.parametrize("start", [0, 10**17, 10**30])
@pytest.mark.parametrize("kind", [pa.decimal128(38, 0), pa.decimal128(38, 2), pa.decimal256(50, 0)])
def test_long_decimal_codes_keep_their_digits(tmp_path, start, kind):
    codes = pa.array([Decimal(start + code) for code in CENSUS["domain"]], kind)
    pq.write_table(pa.table(CENSUS).set_column(0, "domain", codes), tmp_path / "c.parquet", 500)
    labels = pd.Series([start + code for code in DATA.survey["domain"]], dtype=object)
    model = EBLUP().fit(DATA.survey[["x0", "x1"]], DATA.survey["y"], labels.to_numpy())
    right = EBLUP().fit(DATA.X, DATA.y).predict(DATA.frame)
    for units in (tmp_path / "c.parquet", pd.read_parquet(tmp_path / "c.parquet")):
        assert_allclose(model.predict(DomainFrame.from_units(units, "domain")), right)


def test_fragments_are_their_own_row_groups(tmp_path):
    CENSUS.to_parquet(tmp_path / "c.parquet", row_group_size=500)
    whole = dataset.dataset(tmp_path / "c.parquet")
    file = next(whole.get_fragments())
    for parts, table in [
        (file.split_by_row_group(), CENSUS),
        ([file.subset(row_group_ids=[1, 2])], CENSUS[500:1500]),
    ]:
        source = dataset.FileSystemDataset(parts, whole.schema, whole.format, whole.filesystem)
        assert_same(source, table)
    stored = pickle.loads(pickle.dumps(DomainFrame.from_units(parts[0], "domain")))
    assert_allclose(stored.to_pandas(), DomainFrame.from_units(table, "domain").to_pandas())


def test_other_data_sets_are_read_or_refused_by_name(tmp_path):
    CENSUS.to_csv(tmp_path / "c.csv", index=False)
    CENSUS.to_feather(tmp_path / "c.arrow")
    CENSUS.to_parquet(tmp_path / "c.parquet")
    files = dataset.dataset(tmp_path / "c.parquet")
    for source in (
        dataset.dataset(tmp_path / "c.csv", format="csv"),
        dataset.dataset(tmp_path / "c.arrow", format="ipc"),
        dataset.dataset(pa.table(CENSUS)),
        pa.table(CENSUS),
        pa.record_batch(CENSUS),
    ):
        assert_same(source, CENSUS)
    assert_same(dataset.dataset([files, files]), pd.concat([CENSUS, CENSUS]))
    for source in (files, dataset.dataset(pa.table(CENSUS))):
        assert_same(source.filter(dataset.field("x0") > 0), CENSUS.query("x0 > 0"))
    with pytest.raises(ValueError, match="no rows"):
        DomainFrame.from_units(files.filter(dataset.field("x0") > 99), "domain")
    for source in (files.scanner(), pq.ParquetFile(tmp_path / "c.parquet")):
        with pytest.raises(TypeError, match="pyarrow.dataset.dataset"):
            DomainFrame.from_units(source, "domain")


@pytest.mark.parametrize(
    "write",
    [
        lambda d: d > 5,
        lambda d: d / 2,
        lambda d: datetime.date(2020, 1 + d, 1),
        lambda d: pd.Timestamp(2020, 1 + d, 1),
        lambda d: str(d > 5).lower(),
    ],
    ids=["bool", "float", "date", "timestamp", "text"],
)
def test_folder_names_keep_their_type_and_may_start_with_an_underscore(tmp_path, write):
    table = CENSUS.assign(_KEY=CENSUS["domain"].map(write))
    table.to_parquet(tmp_path, partition_cols=["_KEY"])
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "_temporary").mkdir()
    CENSUS.to_parquet(tmp_path / "_temporary" / "part.parquet")
    assert_same(tmp_path, table, "_KEY")


@pytest.mark.parametrize("write", [int, "1{:02d}".format, str])
def test_categorical_folder_names_match_the_surveys_type(tmp_path, write):
    table = CENSUS.assign(domain=CENSUS["domain"].map(write).astype("category"))
    table.to_parquet(tmp_path, partition_cols=["domain"])
    model = EBLUP().fit(DATA.X.rename(index=write), DATA.y.to_numpy())
    frame = DomainFrame.from_units(tmp_path, "domain")
    if write is str:
        with pytest.warns(LabelWarning, match="2 before 10"):
            found = estimate(model, frame)
    else:
        found = estimate(model, frame)
    assert found.index.astype(int).equals(frame.domains)
    right = estimate(model, DomainFrame.from_units(table, "domain"))
    pd.testing.assert_frame_equal(found.sort_index(), right)


def test_a_stored_index_is_an_index(tmp_path):
    indexed, numbered = CENSUS.set_index("domain"), CENSUS[::-1].set_axis(3 * CENSUS.index.values)
    pair = CENSUS.assign(high=CENSUS["x0"] > 0).set_index(["domain", "high"])
    for table in (indexed, pair):
        table.to_parquet(tmp_path / "c.parquet")
        for source in (tmp_path / "c.parquet", dataset.dataset(pa.table(table))):
            assert_same(source, table, None)
    assert_same(dd.from_pandas(indexed, npartitions=2), indexed, None)
    for name in (None, "household"):
        dd.from_pandas(numbered.rename_axis(name), npartitions=2).to_parquet(tmp_path / f"{name}")
        assert_same(tmp_path / f"{name}", CENSUS)
        assert_same(dd.read_parquet(tmp_path / f"{name}"), CENSUS)
    pl.from_pandas(CENSUS).write_parquet(tmp_path / "plain.parquet")
    with pytest.raises(ValueError, match="domain= must name"):
        DomainFrame.from_units(tmp_path / "plain.parquet")
