"""Run each page's Python blocks, and show after each block what it gave.

The blocks of a page share their names and a temporary folder, as in ``tests/test_docs.py``.
"""

import ast
import contextlib
import io
import os
import tempfile
import textwrap
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import sklearn
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.errors import SphinxError
from sphinx.util import logging

import sklearn_sae
from sklearn_sae import SmallAreaWarning

WHOLE_ROWS, FIRST_ROWS, COLUMNS, WIDTH = 12, 5, 14, 100
SLOW_SECONDS = 10
# A change to any of these can change the output of a page whose own text is the same.
SOURCES = [Path(__file__), *Path(sklearn_sae.__file__).parent.rglob("*.py")]


class BlockError(SphinxError):
    category = "A Python block failed"


def number(value: float) -> str:
    """Four significant digits, but every digit before the point."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def text(content: str, kind: str = "block-output") -> nodes.Node:
    content = "\n".join(
        textwrap.fill(line, WIDTH) if len(line) > WIDTH else line for line in content.splitlines()
    )
    return nodes.literal_block(content, content, language="none", classes=[kind])


def table(frame: pd.DataFrame) -> nodes.Node:
    shown = frame if len(frame) <= WHOLE_ROWS else frame.head(FIRST_ROWS)
    html = shown.to_html(border=0, float_format=number, max_cols=COLUMNS)
    if len(shown) < len(frame):
        html += f"<p>The first {len(shown)} of {len(frame):,} rows</p>"
    return nodes.raw("", f'<div class="block-table">{html}</div>', format="html")


def show(value: object) -> Iterator[nodes.Node]:
    """Show a value, unless it is only what ``fit`` or a plot returns for chaining."""
    if isinstance(value, pd.Series):
        value = value.to_frame("" if value.name is None else value.name)
    if isinstance(value, pd.DataFrame):
        yield table(value)
    elif not (
        value is None
        or isinstance(value, sklearn.base.BaseEstimator)
        or type(value).__repr__ is object.__repr__
        or (plt.get_fignums() and isinstance(value, matplotlib.artist.Artist | list))
    ):
        yield text(repr(value))


class Output(io.StringIO):
    """What a block prints, in order. A table that is printed by itself stays a table."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[nodes.Node] = []

    def end_text(self) -> None:
        if self.getvalue().strip():
            self.parts.append(text(self.getvalue().rstrip()))
        self.seek(0)
        self.truncate()

    def print(self, *values: object, **options: Any) -> None:
        if len(values) == 1 and not options and isinstance(values[0], pd.DataFrame):
            self.end_text()
            self.parts.append(table(values[0]))
        else:
            print(*values, **options)


def execute(code: str, names: dict[str, object]) -> object:
    """Run the code, and return the value of its last statement if that is an expression."""
    tree = ast.parse(code)
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, "<block>", "exec"), names)
    return eval(compile(ast.Expression(last.value), "<block>", "eval"), names) if last else None


def run_block(code: str, names: dict[str, object], stem: Path, source: Path) -> list[nodes.Node]:
    """What a block warns of, prints, gives, draws and writes as a web page.

    Files are kept under names that begin with ``stem``. Sphinx finds them from ``source``.
    """
    earlier = set(Path().glob("*.html"))
    with (
        contextlib.redirect_stdout(Output()) as printed,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", SmallAreaWarning)
        names["print"] = printed.print
        value = execute(code, names)
    notes = [str(w.message) for w in caught if issubclass(w.category, SmallAreaWarning)]
    result = [text(f"Warning: {note}", "block-warning") for note in dict.fromkeys(notes)]
    printed.end_text()
    result += [*printed.parts, *show(value)]
    for figure in plt.get_fignums():
        path = Path(f"{stem}-{figure}.png")
        plt.figure(figure).savefig(path, dpi=110, bbox_inches="tight")
        uri = "/" + os.path.relpath(path, source)
        result.append(nodes.image(uri=uri, alt="Drawn by the code above", classes=["block-figure"]))
    plt.close("all")
    for page in sorted(set(Path().glob("*.html")) - earlier):
        path = Path(f"{stem}-{page.name}")
        path.write_bytes(page.read_bytes())
        link = addnodes.download_reference(reftarget="/" + os.path.relpath(path, source))
        link += nodes.literal(text=page.name, classes=["download"])
        result.append(nodes.paragraph("", "The file that this code wrote: ", link))
    return result


@contextlib.contextmanager
def page_settings() -> Iterator[None]:
    """A folder and display options for one page, so that no page affects the next."""
    start = Path.cwd()
    pandas = ("display.width", WIDTH, "display.max_columns", COLUMNS, "display.max_rows", 40)
    with (
        tempfile.TemporaryDirectory() as folder,
        sklearn.config_context(),
        matplotlib.rc_context(),
        np.printoptions(precision=3, threshold=WHOLE_ROWS, linewidth=WIDTH, legacy="1.25"),
        pd.option_context(*pandas, "display.float_format", number),
    ):
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(start)


def run_page(app: Sphinx, doctree: nodes.document) -> None:
    page = app.env.docname
    if Path(app.env.doc2path(page)).suffix != ".md":  # the gallery runs its own examples
        return
    blocks = [b for b in doctree.findall(nodes.literal_block) if b.get("language") == "python"]
    if not blocks:
        return
    for source in SOURCES:
        app.env.note_dependency(str(source))
    folder = Path(app.doctreedir) / "blocks"
    folder.mkdir(parents=True, exist_ok=True)
    names: dict[str, object] = {}
    start = time.process_time()
    with page_settings():
        for count, block in enumerate(blocks, 1):
            stem = folder / f"{page.replace('/', '-')}-{count}"
            try:
                result = run_block(block.astext(), names, stem, Path(app.srcdir))
            except Exception as error:
                raise BlockError(f"{page}.md:{block.line}\n{traceback.format_exc()}") from error
            block.parent.insert(block.parent.index(block) + 1, result)
    if (seconds := time.process_time() - start) > SLOW_SECONDS:
        logging.getLogger(__name__).info(f"The blocks of {page}.md took {seconds:.0f} s.")


def setup(app: Sphinx) -> dict[str, bool]:
    matplotlib.use("agg")
    # Ahead of Sphinx's collectors, which copy the pictures and files that a page refers to.
    app.connect("doctree-read", run_page, priority=400)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
