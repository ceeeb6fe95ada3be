"""A census from Parquet, Dask or Arrow is the census that the user meant."""

import pickle
import pickletools
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyarrow import dataset

from sklearn_sae import EBLUP, DomainFrame, datasets
from sklearn_sae.exceptions import FrameMismatchWarning
from sklearn_sae.frames.partitions import DaskPartitions
from sklearn_sae.inputs.limits import memory_limit

pytestmark = pytest.mark.filterwarnings("error::sklearn_sae.SmallAreaWarning")


@pytest.fixture(scope="module")
def data():
    data = datasets.make_nested_error(12, random_state=0)
    data.model = EBLUP().fit(data.X, data.y)
    data.expected = data.model.predict(data.frame)
    return data


def test_relative_path_keeps_its_meaning_and_a_changed_file_is_refused(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.population.to_parquet("census.parquet")
    stored = pickle.dumps(DomainFrame.from_units("census.parquet", "domain"))
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path / "other")
    other = data.population.eval("x0 = x0 + 2")
    other.to_parquet("census.parquet")
    assert_allclose(data.model.predict(pickle.loads(stored)), data.expected)
    other.to_parquet(tmp_path / "census.parquet")
    with pytest.raises(ValueError, match="has changed since"):
        data.model.predict(pickle.loads(stored))
    (tmp_path / "census.parquet").unlink()
    with pytest.raises(FileNotFoundError, match="is gone"):
        data.model.predict(pickle.loads(stored))


def test_stored_frame_holds_no_pyarrow_data_set(data, tmp_path):
    data.population.to_parquet(tmp_path, partition_cols=["region"])
    for source in (tmp_path, dataset.dataset(tmp_path, partitioning="hive")):
        frame = DomainFrame.from_units(source, "domain")
        names = [str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(frame))]
        assert not [name for name in names if name.startswith("pyarrow._")]
        assert_allclose(data.model.predict(frame), data.expected)
        assert_allclose(frame.column("region"), data.frame.column("region"))


def test_files_with_different_columns_are_named(data, tmp_path):
    data.population.to_parquet(tmp_path / "2020.parquet")
    data.population.assign(year=2010).to_parquet(tmp_path / "2010.parquet")
    with pytest.warns(FrameMismatchWarning, match="2010.parquet.*2020.parquet.*'year'"):
        DomainFrame.from_units(tmp_path, "domain")


@pytest.mark.parametrize("code", [int, "{:03d}".format, "1{:02d}".format, "a b/{:02d}".format])
@pytest.mark.parametrize("writer", ["pandas", "polars"])
def test_labels_in_folder_names_keep_their_type(data, tmp_path, code, writer):
    model = EBLUP().fit(data.X.rename(index=code), data.y.to_numpy())
    census = data.population.assign(domain=data.population["domain"].map(code))
    if writer == "pandas":
        census.to_parquet(tmp_path, partition_cols=["domain"])
    else:
        pl.from_pandas(census).write_parquet(tmp_path, partition_by="domain")
    assert_allclose(model.predict(DomainFrame.from_units(tmp_path, "domain")), data.expected)


@pytest.mark.parametrize("count", [4, 12])
def test_shuffled_dask_frame_is_read_once_in_a_pass(data, count):
    reads = []

    def read(part):
        reads.append(part)
        return data.population.iloc[part::count]

    with dask.config.set(scheduler="threads"):
        census = dd.from_map(read, range(count), meta=data.population[:0]).shuffle("domain")
        reads.clear()
        parts = list(DaskPartitions(census).read(["domain", "x0"]))
    assert len(reads) == count
    assert pd.concat(parts)["x0"].sum() == pytest.approx(data.population["x0"].sum())


def arrow(values):
    return pd.arrays.ArrowExtensionArray(values)


def test_string_views_are_text_and_dictionaries_are_categories(data):
    def views(table):
        return table.assign(
            domain=arrow(pa.array([f"{d:02d}" for d in table["domain"]], pa.string_view()))
        )

    survey = views(data.survey[["domain", "x0", "x1", "y"]])
    frame = DomainFrame.from_units(views(data.population), "domain")
    assert_allclose(EBLUP().fit(survey, "y", "domain").predict(frame), data.expected)
    sex = np.where(np.arange(len(survey)) % 2, "1", "2")
    fits = [
        EBLUP().fit(survey.assign(sex=column), "y", "domain")
        for column in (arrow(pa.array(sex).dictionary_encode()), pd.Categorical(sex))
    ]
    assert_allclose(fits[0].coef_, fits[1].coef_)


def test_decimals_are_numbers(data, tmp_path):
    census = data.population.assign(x0=[Decimal(f"{x:.2f}") for x in data.population["x0"]])
    census.to_parquet(tmp_path / "census.parquet")
    expected = data.population["x0"].round(2).groupby(census["domain"]).mean()
    for units in (census, tmp_path / "census.parquet"):
        assert_allclose(DomainFrame.from_units(units, "domain").to_pandas()["x0"], expected)


def test_later_edit_of_the_census_changes_no_frame(data):
    census = data.population.copy()
    frame = DomainFrame.from_units(census, "domain")
    census.loc[:, "x0"] += 1
    assert_allclose(data.model.predict(frame), data.expected)


def test_memory_limit_is_at_most_half_of_the_machines(monkeypatch):
    monkeypatch.delenv("SKLEARN_SAE_MAX_GIB", raising=False)
    assert 0 < memory_limit() <= psutil.virtual_memory().total / 2
