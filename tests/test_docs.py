"""The Python blocks of each page run, in order."""

import re
import textwrap
import warnings
from pathlib import Path

import pytest

from sklearn_sae import SmallAreaWarning

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES += sorted((ROOT / "docs" / "papers").glob("*.md"))
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Other pages may show a warning on purpose. A newcomer's first run must give none.
    is_first_run = page.stem.startswith(("tutorial", "getting-started"))
    warnings.simplefilter("error" if is_first_run else "ignore", SmallAreaWarning)
    blocks, names = BLOCK.findall(page.read_text("utf-8")), {}
    assert blocks
    for _, code in blocks:
        exec(compile(textwrap.dedent(code), str(page), "exec"), names)
