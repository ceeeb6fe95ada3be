import json
import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import sklearn_sae as sae
from sklearn_sae import _stored
from tests.compatibility.surface import RELEASES
from tests.contract.cases import RESULTS
from tests.stored.variants import FEW_REPLICATES, describe, records, steps_of
from tests.stored.write_fixture import OPTIONS, fitted_chains

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]
FOLDER = Path(__file__).parent
PREDICT = """
import pickle, sys, numpy
chains = pickle.load(sys.stdin.buffer)
values = {name: model.predict(frame) for name, (model, frame, _) in chains.items()}
numpy.savez(sys.argv[1], **values)
"""


def load(path):
    return pickle.loads(lzma.decompress(path.read_bytes()))


MORE = sorted(FOLDER.glob("*-more.pickle.xz"))
CHAINS = sorted(set(FOLDER.glob("*.pickle.xz")) - set(MORE))
RECORDS = {f"{path.name}: {name}": record for path in MORE for name, record in load(path).items()}
GOLDEN = json.loads((FOLDER / "0.2.0-golden.json").read_text("utf-8"))


def each(*kinds):
    chosen = {name: record for name, record in RECORDS.items() if record["kind"] in kinds}
    return pytest.mark.parametrize("record", chosen.values(), ids=chosen)


@pytest.fixture
def objects(record, monkeypatch):
    monkeypatch.chdir(FOLDER)  # a frame from Parquet holds a path relative to here
    return pickle.loads(record["pickle"])


def check_estimator_interface(step):
    assert type(step).__name__ in repr(step)
    copy = clone(step)
    assert copy.get_params().keys() == step.get_params().keys()
    assert repr(copy) == repr(step)


@pytest.mark.parametrize("version", RELEASES)
def test_each_release_has_a_fixture(version):
    assert "EBLUP" in load(FOLDER / f"{version}.pickle.xz")
    assert f"{version}-more.pickle.xz: unfitted EBLUP" in RECORDS


@pytest.mark.parametrize("path", CHAINS, ids=lambda path: path.name)
def test_models_stored_by_each_release_give_their_results(path):
    for name, (model, frame, stored) in load(path).items():
        table = sae.estimate(model, frame, **OPTIONS)
        # A bootstrap must still run, but its random numbers may change with NumPy's.
        columns = len(RESULTS) if table.attrs["mse"] == "analytic" else 1
        assert_allclose(table[RESULTS[:columns]], stored[:, :columns], rtol=1e-8, err_msg=name)
        assert np.array_equal(table[RESULTS].isna(), np.isnan(stored)), name


@pytest.mark.parametrize("path", CHAINS, ids=lambda path: path.name)
def test_models_stored_by_each_release_are_estimators(path):
    for model, _, _ in load(path).values():
        for step in steps_of(model):
            check_estimator_interface(step)


@each("fitted")
def test_fitted_variant_gives_its_results(record, objects):
    model, frame = objects
    assert repr(frame).startswith("DomainFrame(")
    assert len(frame.to_pandas()) == len(frame.domains)
    for stored in record["tables"]:
        table = sae.estimate(model, frame, mse=stored["mse"], by=stored["by"], **FEW_REPLICATES)
        if any(vars(step).get("errors_") == "empirical" for step in steps_of(model)):
            # These were corrected. The golden values have an MSE from enough replicates.
            name = next(name for name, each in RECORDS.items() if each is record).partition(": ")[2]
            root_mse = np.sqrt(GOLDEN[name]["mse"])
            assert (abs(table["estimate"] - stored["values"][:, 0]) < root_mse / 2).all()
            continue
        values, columns = stored["values"], len(RESULTS) if stored["mse"] == "analytic" else 1
        assert_allclose(table[RESULTS[:columns]], values[:, :columns], rtol=1e-8, atol=1e-12)
        assert np.array_equal(table["mse"].isna(), np.isnan(values[:, 1]))


@each("fitted", "unfitted")
def test_stored_steps_keep_their_parameters_and_attributes(record, objects):
    for step, stored in zip(steps_of(objects[0]), record["steps"], strict=True):
        check_estimator_interface(step)
        assert type(step).__name__ == stored["class"]
        assert describe(step)["parameters"].items() >= stored["parameters"].items()
        assert [name for name in stored["attributes"] if not hasattr(step, name)] == []


@each("unfitted")
def test_unfitted_variant_fits(record, objects):
    model, fit, frame = objects
    with pytest.raises(NotFittedError):
        model.predict(frame)
    of_clone = clone(model).fit(**fit).predict(frame)
    values = model.fit(**fit).predict(frame)
    assert_allclose(values, of_clone, rtol=1e-12)
    # A new fit may use a better default than the release had, so its numbers may differ.
    assert np.array_equal(np.isfinite(values), np.isfinite(record["estimates"]))


@each("design")
def test_design_gives_its_totals(record, objects):
    design, y, domains, rows = objects
    assert repr(design)
    assert_allclose(design.weights, record["weights"], rtol=1e-12)
    assert_allclose(design.total(y), record["overall"], rtol=1e-8)
    assert_allclose(design.total(y, domains), record["by_domain"], rtol=1e-8)
    assert_allclose(design[rows].total(y[rows]), record["of_subset"], rtol=1e-8)


@each("plan")
def test_plan_draws_and_its_draw_gives_its_total(record, objects):
    plan, drawn, population = objects
    assert type(plan).__name__ in repr(plan)
    total = drawn.design.total(population["y"].iloc[drawn.rows])
    assert_allclose(total, record["total"], rtol=1e-8)
    again = plan.draw(population, random_state=1)
    assert np.isfinite(again.design.total(population["y"].iloc[again.rows])).all(axis=None)


def test_the_next_release_can_store_the_same_variants(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert records().keys() >= load(FOLDER / f"{RELEASES[-1]}-more.pickle.xz").keys()


def test_fitted_chains_load_in_a_new_process(tmp_path):
    chains, path = fitted_chains(), tmp_path / "values.npz"
    command = [sys.executable, "-W", "ignore", "-c", PREDICT, path]
    subprocess.run(command, input=pickle.dumps(chains), check=True, cwd=FOLDER.parents[1])
    with np.load(path) as values:
        for name, (_, _, expected) in chains.items():
            assert_allclose(values[name], expected[:, 0], rtol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    "make",
    [
        sae.EBLUP,
        lambda: sae.DomainFrame(pd.DataFrame({"N": [5]}), domain=["a"]),
        lambda: sae.sampling.SurveyDesign(weights=[2.0, 3.0]),
    ],
    ids=["step", "frame", "design"],
)
def test_object_from_a_later_release_is_refused(make, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(_stored, "STORED_FORMAT", _stored.STORED_FORMAT + 1)
        stored = pickle.dumps(make())
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(stored)
