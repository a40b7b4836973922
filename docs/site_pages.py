"""Add anchors, download links and the API reference to the notebooks and pages of the site."""

import html
import inspect
import json
import re
from collections.abc import Iterator
from importlib import import_module
from types import ModuleType
from typing import Any

from thesis_lib.reporting.grading import read_claims
from thesis_lib.study import style

_CAPTION_PATTERN = re.compile(
    r'<p class="caption">(?:<b>(?P<kind>Table|Figure) (?P<number>\S+)\.</b> )?(?P<text>.*?)</p>'
)
_LINK_PATTERN = re.compile(r"(?P<path>\]\([\w./]*)(?P<anchor>#[^)\s]+\))")
_DOWNLOAD_PATHS = {"Table": "data/results/table_{}.csv", "Figure": "figures/figure_{}.pdf"}
_PUBLIC_MODULES = ["thesis_lib", "thesis_lib.problems", "thesis_lib.steps", "thesis_lib.study"]


def lowercase_link_anchors(markdown: str) -> str:
    """Return `markdown` with lowercase anchors. It is written for JupyterLab, which keeps case."""
    return _LINK_PATTERN.sub(lambda match: match["path"] + match["anchor"].lower(), markdown)


def _find_html_bundles(cell: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the MIME bundle of each output of `cell` that contains HTML."""
    for output in cell.get("outputs", []):
        if "text/html" in output.get("data", {}):
            yield output["data"]


def find_anchors(notebook_json: str) -> Iterator[tuple[str, str, str]]:
    """Yield the anchor, label and caption of each claim, table and figure."""
    claims = read_claims().claim
    for cell in json.loads(notebook_json)["cells"]:
        cell_id = cell["id"]
        if cell_id in claims:
            yield f"claim-{cell_id}", f"Claim {cell_id}", claims[cell_id]
        for bundle in _find_html_bundles(cell):
            for kind, number, caption in _CAPTION_PATTERN.findall("".join(bundle["text/html"])):
                if kind:
                    yield cell_id, f"{kind} {number}", html.unescape(caption)


def _add_download_link(caption: re.Match[str]) -> str:
    """Return the HTML of `caption`, with a download link if it is a numbered table or figure."""
    if caption["kind"] not in _DOWNLOAD_PATHS:
        return caption[0]
    path = _DOWNLOAD_PATHS[caption["kind"]].format(caption["number"].replace(".", "_"))
    file_format = path.rpartition(".")[2].upper()
    link = f'<a download href="../{path}">Download as {file_format}</a>'
    return caption[0].replace("</p>", f" {link}</p>")


def prepare_notebook(notebook_json: str, file_name: str) -> str:
    """Return the notebook with collapsed code, anchors and download links."""
    notebook = json.loads(notebook_json)
    for cell in notebook["cells"]:
        if cell["cell_type"] == "markdown":
            cell["source"] = lowercase_link_anchors("".join(cell["source"]))
        else:
            _prepare_code_cell(cell)
    link = f'<a download href="{file_name}">Download this notebook</a>.'
    notebook["cells"][0]["source"] += f"\n\n{link}"
    return json.dumps(notebook)


def _prepare_code_cell(cell: dict[str, Any]) -> None:
    """Collapse the input of `cell` unless it defines a trial, and adapt its outputs in place."""
    tags = cell["metadata"].setdefault("tags", [])
    if "trial" not in tags:
        # An algorithm's cell shows the source in its output, so its input is removed.
        tags.append("remove-input" if cell["id"].startswith("algorithm") else "hide-input")
    for bundle in _find_html_bundles(cell):
        markup = "".join(bundle["text/html"]).replace("#Claim-", "#claim-")
        bundle["text/html"] = _CAPTION_PATTERN.sub(_add_download_link, markup)
    for output in cell["outputs"]:
        # Jupyter reads alt text from the output's metadata, and MyST-NB from the cell's.
        alt_text = output.get("metadata", {}).get("image/png", {}).get("alt")
        if alt_text:
            cell["metadata"]["mystnb"] = {"image": {"alt": alt_text}}
    if cell["outputs"]:
        anchor = {"text/html": f'<span id="{cell["id"]}"></span>'}
        cell["outputs"].insert(0, {"output_type": "display_data", "data": anchor, "metadata": {}})


def build_api_reference() -> str:
    """Return Markdown with an autodoc directive for every public class and function."""
    blocks = []
    for module_name in _PUBLIC_MODULES:
        module = import_module(module_name)
        blocks += _format_module_section(module_name, module, module.__all__)
    style_names = [
        name
        for name, value in vars(style).items()
        if getattr(value, "__module__", "") == style.__name__
    ]
    blocks += _format_module_section("thesis_lib.study.style", style, style_names)
    return "\n\n".join(["", *blocks, ""])


def _format_module_section(module_name: str, module: ModuleType, names: list[str]) -> list[str]:
    """Return a heading, and a directive for each class and function in `names`."""
    blocks = [f"## `{module_name}`"]
    for name in sorted(names, key=str.lower):
        member = getattr(module, name)
        if inspect.isclass(member):
            directive = f".. autoclass:: {module_name}.{name}\n   :members:\n   :inherited-members:"
        elif callable(member):
            directive = f".. autofunction:: {module_name}.{name}"
        else:
            continue
        blocks.append(f"```{{eval-rst}}\n{directive}\n```")
    return blocks
