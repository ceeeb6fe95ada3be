"""Sphinx settings for the manual."""

import logging
import sys
import textwrap
import warnings
from pathlib import Path

import sklearn_sae

sys.path.insert(0, str(Path(__file__).parent / "_ext"))
# The notice that kernels are being compiled is no part of an example's output.
logging.getLogger("sklearn_sae").setLevel(logging.ERROR)

project = "sklearn-sae"
copyright = "2026, the sklearn-sae developers"
release = sklearn_sae.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "run_blocks",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_theme_options = {"light_css_variables": {"code-font-size": "78%"}}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
autosummary_ignore_module_all = False
numpydoc_show_class_members = False

# The gallery prints an example's warnings, by default with the paths of the machine that built it.
warnings.formatwarning = lambda message, *_: textwrap.fill(f"Note: {message}", 90) + "\n"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "nested_sections": False,
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "min_reported_time": 3600,
    "download_all_examples": False,
    "write_computation_times": False,
}
