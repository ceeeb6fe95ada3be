"""The manual's Sphinx extension shows what each block gives, and fails where a block does."""

import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("myst_parser")
ROOT = Path(__file__).parents[1]


def build(folder, *blocks):
    paths = [str(ROOT), str(ROOT / "docs" / "_ext")]
    settings = f"import sys\nsys.path[:0] = {paths}\nextensions = ['myst_parser', 'run_blocks']"
    (folder / "conf.py").write_text(settings)
    (folder / "index.md").write_text("# A\n" + "".join(f"```python\n{b}\n```\n" for b in blocks))
    command = [sys.executable, "-m", "sphinx", "-qW", ".", "site"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_text_tables_warnings_pictures_and_files_follow_their_blocks(tmp_path):
    done = build(
        tmp_path,
        "import pandas as pd\nt = pd.DataFrame({'a': range(700, 720)})\nprint(6 * 707)\nprint(t)",
        "t.tail(1)",
        "import warnings, sklearn_sae\nwarnings.warn('odd'.upper(), sklearn_sae.SmallAreaWarning)",
        "t.to_html('made.html')\nt.plot()",
    )
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "site" / "index.html").read_text("utf-8")
    parts = ["4242", "<td>704<", "first 5 of 20", "<td>719<", "Warning: ODD", "_images/index-4"]
    places = [page.index(part) for part in [*parts, "_downloads/"]]
    assert places == sorted(places)
    assert "<td>705<" not in page
    assert "Axes" not in page
    assert list((tmp_path / "site" / "_images").glob("*.png"))
    assert not (tmp_path / "made.html").exists()


def test_a_block_that_fails_fails_the_build(tmp_path):
    done = build(tmp_path, "1 / 0")
    assert done.returncode != 0
    assert "index.md:2" in done.stderr
    assert "ZeroDivisionError" in done.stderr
