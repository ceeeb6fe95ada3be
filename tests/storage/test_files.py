"""What a file holds, and the files and models that are refused."""

import json
import os
import pickle
from io import BytesIO
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import FunctionTransformer, QuantileTransformer

import sklearn_sae as sae
from sklearn_sae.exceptions import SmallSampleWarning
from sklearn_sae.models._common.error_shape import NORMAL
from tests.storage.towns import CHAINS, FRAME, SURVEY, chain, fit, reloaded, saved

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")
KEPT = Path(__file__).with_name("format-1")


def members(content):
    with ZipFile(BytesIO(content)) as file:
        return {name: file.read(name) for name in file.namelist()}


def zipped(parts):
    with ZipFile(buffer := BytesIO(), "w", ZIP_DEFLATED) as file:
        for name, content in parts.items():
            file.writestr(name, content)
    return BytesIO(buffer.getvalue())


def arrays_in(content):
    parts, numbers = members(content), []
    json.loads(parts["model.json"], parse_float=lambda text: numbers.append(float(text)))
    found = [np.load(BytesIO(part)) for name, part in parts.items() if name.endswith(".npy")]
    return [np.array(numbers), *found]


def found_in(arrays, values):
    numbers = np.concatenate([each.ravel() for each in arrays if each.dtype.kind == "f"])
    return np.isin(np.round(values, 11), np.round(numbers[np.abs(numbers) < 1e9], 11))


@pytest.mark.parametrize("name", [name for name in CHAINS if name != "areas"])
def test_file_has_no_record(fitted, name):
    model = fitted(name)
    arrays = arrays_in(saved(model))
    assert not [each.shape for each in arrays if len(SURVEY) in each.shape]
    last = model[-1] if hasattr(model, "steps") else model
    shapes = [vars(step).get("_shape") for step in (*last._sample.steps, last)]
    y, x = SURVEY["income"], SURVEY["x"]
    for values in (y, np.log(y), SURVEY["balance"], SURVEY["weight"], last._sample.y):
        assert not found_in(arrays, values[values % 1 != 0]).any()
    # A curve or a log link keeps the range of a feature, here also among the positive amounts.
    ends = [*x.agg(["min", "max"]), *x[SURVEY["exports"] > 0].agg(["min", "max"])]
    assert not found_in(arrays, x[~x.isin(ends)]).any()
    for shape in filter(None, shapes):
        assert not found_in(arrays, np.setdiff1d(shape.values, NORMAL.values)).any()
        assert shape.scale is None or not found_in(arrays, shape.scale.values).any()


def test_lone_respondent_is_given_away_with_a_warning():
    lone = SURVEY[:1].assign(town="t9")
    model = fit(sae.EBLUP(), survey=pd.concat([SURVEY, lone], ignore_index=True))
    with pytest.warns(SmallSampleWarning, match="1 of the 10 saved cells.*'t9'"):
        assert found_in(arrays_in(saved(model)), lone["income"]).all()


def test_text_of_the_fits_warnings_is_left_out():
    survey = SURVEY.assign(x=SURVEY["x"].mask(SURVEY.index < 8, -9999))
    model = fit(sae.EBLUP(), survey=survey)
    assert "9999" in str(model._fit_warnings)
    assert "9999" not in str(reloaded(model)._fit_warnings)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", CHAINS)
def test_files_of_format_1_give_their_estimates(name):
    frame = sae.DomainFrame.from_units(pd.read_csv(KEPT / "census.csv"), "town")
    expected = json.loads((KEPT / "estimates.json").read_text())[name]
    model = sae.load(KEPT / f"{name}.zip")
    np.testing.assert_allclose(model.predict(frame), expected, rtol=1e-6)
    assert (sae.estimate(model, frame, n_resamples=2, random_state=0)["mse"] > 0).all()


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: sae.RobustEBLUP(), "RobustEBLUP"),
        (lambda: fit(sae.EBLUP(variance=["x"])), "variance="),
        (lambda: chain(QuantileTransformer(), sae.EBLUP()), "QuantileTransformer"),
        (lambda: fit(chain(FunctionTransformer(pd.get_dummies), sae.EBLUP())), "get_dummies"),
        (lambda: fit(sae.EBP(np.ptp)), "ptp"),
        (lambda: fit(sae.MixedEffectsClassifier(LogisticRegression()), "works"), "LogisticRegr"),
        (lambda: fit(chain(sae.LogTransform(), sae.EBLUP(), sae.BackTransform("rast"))), "rast"),
        (lambda: chain(fit(sae.LogTransform()), fit(sae.EBLUP())), "not fitted together"),
        (lambda: reloaded(fit(sae.EBLUP())), "was loaded"),
        (lambda: sae.EBLUP(), "not fitted"),
    ],
)
def test_what_cannot_be_saved_is_refused_by_name(make, named, tmp_path):
    model = make()
    with pytest.raises(ValueError, match=named):
        sae.save(model, tmp_path / "model.zip")
    assert not list(tmp_path.iterdir())


def test_failed_write_leaves_the_earlier_file(fitted, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("No space left on device")

    sae.save(fitted("eblup"), path := tmp_path / "model.zip")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        sae.save(fitted("two_level"), path)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_allclose(sae.load(str(path)).predict(FRAME), fitted("eblup").predict(FRAME))


def test_damage_is_an_error_or_changes_nothing(fitted):
    content, expected = saved(fitted("areas")), fitted("areas").predict(FRAME)
    files = [b"", content[:-30], pickle.dumps(1), zipped({"a.txt": "a"}).getvalue()]
    for each in files:
        with pytest.raises(ValueError, match="damaged"):
            sae.load(BytesIO(each))
    refusals = []
    for at in range(0, len(content), 53):
        try:
            model = sae.load(BytesIO(content[:at] + bytes([content[at] ^ 16]) + content[at + 1 :]))
        except ValueError as error:
            refusals.append(str(error))
        else:
            np.testing.assert_array_equal(model.predict(FRAME), expected)
    assert refusals
    assert all("damaged" in each or "too large" in each for each in refusals)


def test_later_format_is_named(fitted):
    parts = members(saved(fitted("areas")))
    parts["header.json"] = parts["header.json"].replace(b'"format": 1', b'"format": 2')
    with pytest.raises(ValueError, match="format 2 by a later release"):
        sae.load(zipped(parts))


def as_npy(array):
    np.save(buffer := BytesIO(), array, allow_pickle=True)
    return buffer.getvalue()


def test_oversized_file_and_survey_are_refused(fitted):
    parts = members(saved(fitted("eblup")))
    with pytest.raises(ValueError, match="too large"):
        sae.load(zipped(parts | {"padding": bytes(2_000_000)}), max_bytes=1_000_000)
    state = dict(json.loads(parts["model.json"])["objects"])["SurveyTotals"]
    parts[f"arrays/{state['counts']['array']}.npy"] = as_npy(np.full(9, 10**12))
    with pytest.raises(ValueError, match="too large"):
        sae.load(zipped(parts))


def test_neither_a_pickle_nor_another_class_is_read(fitted):
    parts = members(saved(fitted("eblup")))
    with pytest.raises(ValueError, match="holds object"):
        sae.load(zipped(parts | {"arrays/0.npy": as_npy(np.array([{}]))}))
    other = parts["model.json"].replace(b'"Features"', b'"collections.Counter"')
    with pytest.raises(ValueError, match="names 'collections.Counter'"):
        sae.load(zipped(parts | {"model.json": other}))
