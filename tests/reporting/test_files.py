import html
import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sklearn_sae as sae

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_sae.SmallAreaWarning")

SCRIPT = "<script>document.title='ran'</script>"
LABELS = [SCRIPT, "=1+1", "007", "<r>x</r>", "$a_{$", "東京", "Léon & Fils", "+41", "@x", "{=A1}"]
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)


@pytest.fixture(scope="module")
def result():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    rng, places = np.random.default_rng(0), np.arange(len(LABELS))
    areas = pd.DataFrame({"<b>x</b>": rng.normal(size=10)}, pd.Index(LABELS, name="=area"))
    y = 5 + areas["<b>x</b>"] + rng.normal(size=10)
    model = sae.FayHerriot().fit(areas, y, sampling_variance=np.full(10, 0.5))
    shapes = geopandas.GeoDataFrame(
        {"name": LABELS}, geometry=shapely.box(places, 0, places + 1, 1)
    )
    return sae.report(model, areas, shapes=shapes[1:], shapes_domain="name", title=SCRIPT)


def test_page_needs_no_other_file_and_escapes_every_label(result):
    page = result.to_html()
    assert page.count("<script") == 1
    assert "<b>x" not in page
    assert [html.unescape(each) for each in re.findall("<tr><th>(.*?)</th>", page)][:10] == LABELS
    assert all(re.match("#|data:", each) for each in re.findall('(?:src|href)="(.*?)"', page))
    assert [each.section for each in result.pictures][:2] == ["map", "intervals"]
    assert "The map has no shape for" in page
    assert html.unescape(re.search('srcdoc="(.*)"', result._repr_html_(), re.DOTALL)[1]) == page


def test_workbook_keeps_labels_as_text_and_numbers_whole(result, tmp_path):
    result.to_excel(tmp_path / "report.xlsx")
    book = openpyxl.load_workbook(tmp_path / "report.xlsx")
    assert len(book.sheetnames) == 8
    assert "f" not in {cell.data_type for sheet in book for row in sheet for cell in row}
    labels, _, _, estimates, *_ = book["Estimates"].iter_cols(values_only=True)
    assert list(labels) == ["=area", *LABELS]
    np.testing.assert_allclose(estimates[1:], result.estimates["estimate"], rtol=1e-14)


# Runs in a page that holds the report in a frame as wide as a phone, and acts as a reader would.
READER = """
<iframe src="report.html" style="width: 360px; height: 640px; border: 0"></iframe><pre></pre>
<script>onload = () => {
  const page = frames[0].document, find = (what) => page.querySelector(what);
  const shown = () => [...find("tbody").rows].filter((row) => row.checkVisibility())
    .map((row) => row.cells[0].textContent);
  const seen = {title: page.title, first: shown(), width: page.documentElement.scrollWidth};
  seen.pictures = [...page.images].map((image) => image.naturalWidth > 0);
  find(".next").click();
  seen.second = shown();
  find("thead th:nth-child(2)").click();
  seen.lowest = shown()[0];
  find("input").value = "leon";
  find("input").dispatchEvent(new Event("input"));
  seen.found = shown();
  document.querySelector("pre").textContent = JSON.stringify(seen);
};</script>
"""


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_page_with_10000_domains_works_in_a_browser_at_phone_width(result, tmp_path):
    labels = [*LABELS, *(f"{i:05}" for i in range(9990))]
    table = result.estimates.iloc[np.arange(10_000) % 10].set_axis(labels)
    table.loc["04321", "estimate"] = -1234.5
    replace(result, estimates=table).to_html(tmp_path / "report.html")
    (tmp_path / "reader.html").write_text(READER)
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files"]
    options += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options += ["--disable-dev-shm-usage", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    command = [BROWSER, *options, (tmp_path / "reader.html").as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180, check=True)
    seen = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", done.stdout)[1]))
    assert seen["title"] == SCRIPT
    assert (seen["first"], seen["second"]) == (labels[:50], labels[50:100])
    assert (seen["lowest"], seen["found"]) == ("04321", ["Léon & Fils"])
    assert seen["width"] <= 360
    assert seen["pictures"] == [True] * 5
