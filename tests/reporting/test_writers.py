"""The writers take what pandas' do, and never leave half a file."""

import io
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime
from xml.dom import minidom

import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pytest

import sklearn_sae as sae


def small_report(labels=tuple("abcdefghi")):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=9)}, pd.Index(labels, name="area"))
    y = 9 + X["x"] + 2 * rng.normal(size=9)
    return sae.report(sae.FayHerriot().fit(X, y, sampling_variance=np.full(9, 0.5)), X)


@pytest.fixture(scope="module")
def result():
    return small_report(pd.date_range("2020", periods=9, freq="MS", tz="Europe/Berlin"))


def first_label(result):
    result.to_excel(file := io.BytesIO())
    return openpyxl.load_workbook(file)["Estimates"]["A2"].value


def test_open_files_are_written_and_a_date_is_a_date(result):
    assert first_label(result) == datetime(2020, 1, 1)
    result.to_html(text := io.StringIO())
    result.to_html(binary := io.BytesIO())
    assert text.getvalue() == binary.getvalue().decode() == result.to_html()
    assert ">2020-01-01<" in text.getvalue()


def test_home_is_expanded_and_another_extension_refused(result, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    result.to_excel("~/a.xlsx")
    with pytest.raises(ValueError, match="to_csv"):
        result.to_excel("~/a.csv")
    assert os.listdir(tmp_path) == ["a.xlsx"]


@pytest.mark.parametrize(("writer", "name"), [("to_html", "a.html"), ("to_excel", "a.xlsx")])
def test_failed_write_leaves_the_earlier_file(result, tmp_path, monkeypatch, writer, name):
    def fail(descriptor):
        raise OSError("No space left on device")

    (path := tmp_path / name).write_text("earlier")
    path.chmod(0o600)
    mode = path.stat().st_mode
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        with pytest.raises(OSError, match="No space"):
            getattr(result, writer)(path)
    assert (os.listdir(tmp_path), path.read_text()) == ([name], "earlier")
    getattr(result, writer)(path)
    assert path.stat().st_size > 1000
    assert path.stat().st_mode == mode


def test_control_characters_break_no_file():
    result = replace(small_report(["a\x0b\x00\uffff", *"bcdefghi"]), title="a\x0bb")
    chart = next(each for each in result.pictures if each.section == "intervals")
    assert minidom.parseString(chart.content).documentElement.tagName == "svg"
    assert first_label(result).startswith("a")


def test_reports_in_threads_are_the_same_and_leave_the_settings():
    right, before = small_report().pictures, dict(matplotlib.rcParams)
    with ThreadPoolExecutor(3) as pool:
        found = [each.result().pictures for each in [pool.submit(small_report) for _ in range(3)]]
    assert dict(matplotlib.rcParams) == before
    assert found == [right] * 3


def test_table_in_place_of_the_model_is_named(result):
    with pytest.raises(TypeError, match="fitted model and not its table"):
        sae.report(result.estimates)
