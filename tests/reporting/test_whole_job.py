"""From the files that a user has to a report, in at most 15 lines."""

import inspect

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sklearn_sae as sae
from sklearn_sae.feature_selection import LassoSelection, StepwiseSelection

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")


def publish_ghana(read, folder):
    census, regions = read("ghana/census.csv"), read("ghana/regions.csv").set_index("region")
    survey = read("ghana/direct.csv").merge(census).set_index("district")
    frame = sae.DomainFrame(census, "district", size="population")
    rates, variances = regions["poverty_rate"], regions["variance"]
    benchmark = sae.RatioBenchmark(rates, "region", target_is="mean", target_variance=variances)
    model = sae.make_pipeline(StepwiseSelection(sae.FayHerriot(scale="arcsine")), benchmark)
    errors = {"sampling_variance": survey.variance, "effective_sample_size": survey.households}
    model.fit(survey[census.columns[3:]], survey["poverty_rate"], **errors)
    report = sae.report(model, frame, title="Poverty in Ghana", n_resamples=40)
    report.to_html(folder / "report.html")
    report.to_excel(folder / "report.xlsx")
    return report


def publish_austria(read, folder):
    survey, people = read("austria/sample.csv.gz"), read("austria/population.csv.gz")
    census = sae.DomainFrame.from_units(people.drop(columns="eqIncome"), domain="district")
    rate = np.average(survey["eqIncome"] < 10885.33, weights=survey["weight"])
    selection = LassoSelection(sae.EBP("head_count", threshold=10885.33))
    benchmark = sae.RatioBenchmark(rate, target_is="mean")
    model = sae.make_pipeline(sae.DomainMeans(census), sae.BoxCoxTransform(), selection, benchmark)
    model.fit(survey.drop(columns=["eqIncome", "weight"]), survey["eqIncome"], "district")
    report = sae.report(model, census, title="Poverty in Austria", n_resamples=20)
    report.to_html(folder / "report.html")
    report.to_excel(folder / "report.xlsx")
    return report


def check_files(job, report, folder):
    assert len(inspect.getsource(job).splitlines()) <= 15
    page = (folder / "report.html").read_text("utf-8")
    assert all(f"<th>{label}</th>" in page for label in report.estimates.index)
    sheet = pd.read_excel(folder / "report.xlsx", dtype={"district": str}, index_col=0)
    np.testing.assert_allclose(sheet["estimate"], report.estimates["estimate"], rtol=1e-14)
    assert "Coefficients" in openpyxl.load_workbook(folder / "report.xlsx").sheetnames
    assert report.estimates["estimate"].between(0, 1).all()


def test_ghana(reference, tmp_path):
    report = publish_ghana(reference, tmp_path)
    check_files(publish_ghana, report, tmp_path)
    table, census = report.estimates, reference("ghana/census.csv").set_index("district")
    sums = table[["total", "N"]].groupby(census["region"]).sum()
    rates = reference("ghana/regions.csv").set_index("region")["poverty_rate"]
    np.testing.assert_allclose(sums["total"] / sums["N"], rates[sums.index])
    direct = reference("ghana/direct.csv").set_index("district")["poverty_rate"]
    np.testing.assert_allclose(table["direct"], direct.reindex(table.index))
    assert 1 < len(report.summary.coefficients) < 30
    assert table["cv"].median() < table["direct_cv"].median()


def test_austria(reference, tmp_path):
    report = publish_austria(reference, tmp_path)
    check_files(publish_austria, report, tmp_path)
    table, people = report.estimates, reference("austria/population.csv.gz")
    survey = reference("austria/sample.csv.gz")
    rate = np.average(survey["eqIncome"] < 10885.33, weights=survey["weight"])
    assert table["total"].sum() / table["N"].sum() == pytest.approx(rate)
    truth = (people["eqIncome"] < 10885.33).groupby(people["district"]).mean()
    errors = table[["estimate", "direct"]].sub(truth, axis=0).dropna() ** 2
    assert errors["estimate"].mean() < errors["direct"].mean()
    assert "cash" in report.summary.coefficients.index
