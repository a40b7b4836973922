"""Save a table as LaTeX. Every cell is text there, so nothing in it runs as a command."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pylatexenc.latexencode import (
    RULE_DICT,
    UnicodeToLatexConversionRule,
    UnicodeToLatexEncoder,
)

from thesis_lib._core.files import write_atomically
from thesis_lib.reporting.claims import Verdicts
from thesis_lib.reporting.tables import FormattedTable

_LINES_PER_PAGE = 40
_MAX_CELL_LENGTH = 48  # characters; a column with longer cells is wrapped
_NUMBER_PATTERN = r"[-+\d.,e%]*(?:inf)?"

# \section is defined only once a document has a class, which tells `\input` from a run of its own.
_TEMPLATE = r"""% Compile this file alone, or \input it.{requirement}
\ifdefined\section\def\aftertable{{}}\else
\documentclass{{article}}\usepackage{{longtable}}
\usepackage[paperwidth={width}em,paperheight={height}em,margin=2em]{{geometry}}
\pagestyle{{empty}}\begin{{document}}\noindent\def\aftertable{{\end{{document}}}}\fi
{table}\aftertable
"""

# What pylatexenc leaves to packages or to the font encoding, and what `\\` takes for its options.
_REPLACEMENTS = {
    **{character: f"{{{character}}}" for character in "[]*`"},
    **{character: f"$_{digit}$" for digit, character in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{character: f"$^{digit}$" for digit, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    "|": "$|$",
    '"': r"\texttt{\char34}",
}
_ENCODER = UnicodeToLatexEncoder(
    conversion_rules=[
        UnicodeToLatexConversionRule(RULE_DICT, {ord(k): v for k, v in _REPLACEMENTS.items()}),
        "defaults",
    ],
    # XeLaTeX and LuaLaTeX can set any character, given a font.
    unknown_char_policy=lambda char: rf"\ifdefined\Umathchar {char}\else(U+{ord(char):04X})\fi{{}}",
    unknown_char_warning=False,
)


def save_latex(table: FormattedTable | Verdicts | pd.DataFrame, path: str | PathLike[str]) -> None:
    r"""Write a table to a file that compiles alone, and that a paper can ``\input``.

    Parameters
    ----------
    table : DataFrame, or the result of `Study.table` or `Study.verdicts`
        The table. One with more than 40 lines needs the package ``longtable``.
    path : str or path-like
        The ``.tex`` file.
    """
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if isinstance(table, pd.DataFrame):
        table = FormattedTable.from_dataframe(table)
    if not isinstance(table, FormattedTable | Verdicts):
        raise ValueError(f"table must be a shown table or a DataFrame; got {type(table).__name__}")
    write_atomically(Path(path).expanduser(), format_latex(table.text).encode())


def format_latex(cells: pd.DataFrame, caption: str = "", label: str = "", bold: Any = False) -> str:
    """Return the file for a table of strings. `bold` marks cells, apart from the row labels."""
    if not re.fullmatch(r"[\w:.-]*", label, re.ASCII):
        raise ValueError(f"label may have only letters, digits and : . - _; got {label!r}")
    is_bold = np.broadcast_to(bold, cells.shape)
    if any(cells.index.names):
        is_bold = np.pad(is_bold, [(0, 0), (cells.index.nlevels, 0)])
        cells = cells.reset_index(allow_duplicates=True)
    widths = []
    column_formats = []
    for heading, column in cells.items():
        headings = heading if isinstance(heading, tuple) else (heading,)
        widths.append(max(len(str(text)) for text in [*headings, *column]))
        if widths[-1] > _MAX_CELL_LENGTH:
            column_formats.append(f"p{{{_MAX_CELL_LENGTH // 2}em}}")
        else:
            column_formats.append("r" if column.str.fullmatch(_NUMBER_PATTERN).all() else "l")
    line_count = sum(1 + max(map(len, row)) // _MAX_CELL_LENGTH for row in cells.to_numpy())
    is_long = line_count > _LINES_PER_PAGE

    escaped = cells.map(_escape_text)
    escaped = escaped.mask(is_bold, escaped.map(lambda text: rf"\textbf{{{text}}}"))
    styler = escaped.style.hide().format_index(_escape_text, axis="columns")
    rules = ("toprule", "midrule", "bottomrule")  # as \hline, which needs no package
    styler.set_table_styles([{"selector": name, "props": ":hline;"} for name in rules])
    table = styler.to_latex(
        column_format="".join(column_formats) or "l",
        environment="longtable" if is_long else None,
        caption=_escape_text(caption) or None,
        label=label if caption else None,
        position_float="centering" if caption and not is_long else None,
        multicol_align="c",
    )
    return _TEMPLATE.format(
        requirement=r" The paper then needs \usepackage{longtable}." if is_long else "",
        width=min(8 + sum(2 + min(width, _MAX_CELL_LENGTH) * 3 // 5 for width in widths), 1600),
        height=_LINES_PER_PAGE * 3 // 2,
        table=table,
    )


def _escape_text(value: Any) -> str:
    text = "".join(filter(str.isprintable, " ".join(str(value).split())))
    return re.sub(r"-(?=-)", "-{}", _ENCODER.unicode_to_latex(text))  # two would make a dash
