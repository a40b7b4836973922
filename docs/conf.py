"""Sphinx configuration. The site consists of the README, the committed notebooks and the manual."""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

from sphinx.util.logging import getLogger

from thesis_lib.study.chapters import CHAPTERS

sys.path.insert(0, str(Path(__file__).parent))
from site_check import find_site_errors
from site_pages import build_api_reference, find_anchors, lowercase_link_anchors, prepare_notebook

_NOTEBOOKS = [f"notebooks/{chapter.notebook}" for chapter in CHAPTERS.values()]
_MANUAL_PAGES = [
    "docs/findings.md",
    "docs/notebooks.md",
    "docs/extending.md",
    "docs/comparing.md",
    "docs/sweeps.md",
    "docs/reproducibility.md",
    "docs/algorithms.md",
    "docs/errata.md",
    "docs/interface.md",
    "docs/reference.md",
    "docs/benchmarks.md",
    "data/README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
]
_EXTRAS_PAGES = [
    "extras/README.md",
    "extras/docs/solvers.md",
    "extras/docs/sensors.md",
    "extras/defaults.ipynb",
    "extras/docs/benchmarks.md",
]
_SECTIONS = {"Chapters": _NOTEBOOKS, "Manual": _MANUAL_PAGES, "Extras": _EXTRAS_PAGES}
_TOCTREE_TEMPLATE = """
```{{toctree}}
:hidden:
:caption: {caption}
{entries}
```
"""

project = "thesis_lib"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = ["README.md", *_NOTEBOOKS, *_MANUAL_PAGES, *_EXTRAS_PAGES]
default_role = "code"
autodoc_typehints = "none"
add_module_names = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_code_prompt_show = "Show the code"
nb_code_prompt_hide = "Hide the code"

html_title = project
html_theme = "furo"
html_static_path = ["site.css", "site.js"]
html_css_files = ["site.css"]
html_js_files = ["anchors.js", "site.js"]
html_show_copyright = False
html_copy_source = False


def _preprocess_source(app: Any, document_name: str, source: list[str]) -> None:
    """Adapt a document for the site. Sphinx passes its text as the only element of `source`."""
    if document_name.startswith("notebooks/"):
        source[0] = prepare_notebook(source[0], f"{Path(document_name).name}.ipynb")
    elif app.env.doc2path(document_name).suffix == ".md":
        source[0] = lowercase_link_anchors(source[0])
    if document_name == "docs/reference":
        source[0] += build_api_reference()
    if document_name == root_doc:
        for caption, pages in _SECTIONS.items():
            source[0] += _TOCTREE_TEMPLATE.format(caption=caption, entries="\n".join(pages))


def _finalize_site(app: Any, error: Exception | None) -> None:
    """Add the index page, the downloads and the anchor index, and warn about broken pages."""
    if error is not None:
        return
    source_directory = Path(app.srcdir)
    site_directory = Path(app.outdir)
    shutil.copy(site_directory / "README.html", site_directory / "index.html")
    for pattern in ("data/results/*.csv", "figures/*.pdf", *_NOTEBOOKS):
        for path in source_directory.glob(pattern):
            destination = site_directory / path.relative_to(source_directory)
            destination.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, destination)
    anchors = [
        (f"{notebook.replace('.ipynb', '.html')}#{anchor}", label, caption)
        for notebook in _NOTEBOOKS
        for anchor, label, caption in find_anchors((source_directory / notebook).read_text("utf-8"))
    ]
    (site_directory / "_static/anchors.js").write_text(f"const ANCHORS = {json.dumps(anchors)};\n")
    for message in find_site_errors(site_directory):
        getLogger(__name__).warning(message)


def setup(app: Any) -> None:
    """Register the event handlers with Sphinx."""
    app.connect("source-read", _preprocess_source)
    app.connect("build-finished", _finalize_site)
