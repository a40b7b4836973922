"""Render figures to files and to notebook output, singly or with a slider."""

import base64
import html
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from IPython.display import Image, display
from matplotlib.figure import Figure

from thesis_lib.reporting.tables import format_caption

# An ipywidgets slider stops working when the notebook is reopened, so this HTML embeds every frame.
# Where scripts are disabled, it shows the initial frame only.
_SLIDER_TEMPLATE = """<div><img src="{initial_source}" width="{width}" alt="{description}"
style="max-width: 100%; display: block"><script>(() => {{
const [labels, sources, first] = {frames}, box = document.currentScript.parentElement;
sources[first] = box.initialSource ??= box.querySelector("img").src;
const label = document.createElement("label"), text = document.createElement("span");
const slider = Object.assign(document.createElement("input"), {{type: "range"}});
Object.assign(slider, {{max: labels.length - 1, value: first, style: "margin-right: 1em"}});
slider.dataset.lmSuppressShortcuts = true;  // or JupyterLab takes the arrow keys
slider.oninput = () => {{
  text.textContent = labels[slider.value];
  box.querySelector("img").src = sources[slider.value];
}};
box.querySelector("label")?.remove();
label.append(slider, text);
box.prepend(label);
slider.oninput();
}})()</script></div>"""

# Omit the fields that vary with the date and the Matplotlib version, so files are reproducible.
PDF_METADATA = {"Creator": None, "Producer": None, "CreationDate": None}
PNG_METADATA = {"Software": None}

_DISPLAY_PIXELS_PER_INCH = 95


def is_blank(figure: Figure) -> bool:
    """Return whether `figure` has axes and none of them contains data."""
    return bool(figure.axes) and not any(np.isfinite(axes.dataLim).any() for axes in figure.axes)


def render_figure(figure: Figure, file_format: str, metadata: Mapping[str, Any]) -> bytes:
    """Return the content of the figure's file in `file_format`, such as "png"."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, bbox_inches="tight", metadata=metadata)
    return buffer.getvalue()


class FigureImage(Image):
    """A figure's PNG, which a notebook displays above its caption."""

    def __init__(self, figure: Figure, number: str, description: str) -> None:
        content = render_figure(figure, "png", PNG_METADATA)
        width = round(_DISPLAY_PIXELS_PER_INCH * figure.get_figwidth())
        super().__init__(content, width=width, alt=description)
        self.caption = format_caption("Figure", number, description)

    def _ipython_display_(self) -> None:
        display(Image(self.data, width=self.width, alt=self.alt))
        display({"text/html": self.caption}, raw=True)


def show_slider(labels: Sequence[str], frames: Sequence[FigureImage], initial_index: int) -> None:
    """Display a slider that selects one of `frames`, each with its label."""
    sources = [f"data:image/png;base64,{base64.b64encode(frame.data).decode()}" for frame in frames]
    initial_frame = frames[initial_index]
    initial_source = sources[initial_index]
    sources[initial_index] = ""  # the script reads it from the <img>, so it is stored only once
    markup = _SLIDER_TEMPLATE.format(
        initial_source=initial_source,
        width=initial_frame.width,
        description=html.escape(initial_frame.alt or ""),
        frames=json.dumps([labels, sources, initial_index]).replace("<", r"\u003c"),
    )
    display({"text/html": markup + initial_frame.caption}, raw=True)
