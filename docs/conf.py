"""The manual as a site: `make docs`.

Sphinx reads from the top of the checkout, so the links that work in a clone work on the site too.
The README is the front page.
"""

import shutil
from pathlib import Path

from tvsarma_torch import __version__

# The sidebar: the pages of each folder under docs/, in order. Any other page of the folder follows.
NAVIGATION = {
    "guides": [
        "tutorial",
        "forecast",
        "auto",
        "backtest",
        "regressors",
        "shocks",
        "calendar",
        "plots",
        "panels",
        "saving",
        "files",
        "command-line",
        "sktime",
        "gpu",
        "global-forecaster",
        "networks",
        "pyro",
        "research",
    ],
    "reference": [
        "glossary",
        "model",
        "samplers",
        "moves",
        "diagnostics",
        "changes",
        "auto",
        "ensemble",
        "forecasts",
        "shocks",
        "calendar",
        "inputs",
        "times",
        "files",
        "command-line",
        "report",
        "running",
        "gpu",
        "storage",
        "api",
    ],
    "benchmarks": [
        "correctness",
        "convergence",
        "speed",
        "accuracy",
        "paper",
        "shocks",
        "networks",
        "gpu",
    ],
}
APPENDIX = ["code-map", "bibliography", "reference/docstrings/*"]

project, release = "tvsarma_torch", __version__
root_doc = "README"
include_patterns = ["README.md", "docs/**", "tvsarma_torch/inputs/data/CREDITS.md"]
exclude_patterns = [".*", "build"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinxcontrib.bibtex",
]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_dmath_double_inline = True
myst_heading_anchors = 4

default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
add_module_names = False
python_use_unqualified_type_names = True
maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"

bibtex_bibfiles = [str(Path(__file__).with_name("references.bib"))]
bibtex_default_style = "plain"
bibtex_reference_style = "author_year"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = html_copy_source = False


def _pages(folder):
    found = sorted(page.stem for page in Path(__file__).with_name(folder).glob("*.md"))
    return [f"{folder}/{name}" for name in dict.fromkeys(NAVIGATION[folder] + found)]


def _add_navigation(app, page, source):
    if page == root_doc:
        sections = {folder.title(): _pages(folder) for folder in NAVIGATION}
        for caption, pages in (sections | {"Source": APPENDIX}).items():
            entries = "\n".join(f"docs/{name}" for name in pages)
            source[0] += (
                f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n{entries}\n```\n"
            )
    elif not page.startswith("docs/"):
        source[0] = "---\norphan: true\n---\n" + source[0]


def _add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", _add_navigation)
    app.connect("build-finished", _add_index)
