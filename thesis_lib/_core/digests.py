"""Digests of values and of source code that are equal on every interpreter and platform."""

import hashlib
import io
import tokenize
from collections.abc import Iterator
from typing import Any

_IGNORED_TOKENS = (tokenize.COMMENT, tokenize.NL, tokenize.ENDMARKER)
_BLOCK_MARKERS = {tokenize.INDENT: "<indent>", tokenize.DEDENT: "<dedent>"}
_TEMPLATE_STARTS = (tokenize.FSTRING_START, tokenize.TSTRING_START)
_TEMPLATE_ENDS = (tokenize.FSTRING_END, tokenize.TSTRING_END)


def compute_digest(*parts: Any) -> str:
    """Return 16 hexadecimal digits that identify numbers, text, bytes and containers of them."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


def compute_source_digest(source: str) -> str:
    """Return a digest of the tokens of `source`, without comments, docstrings and whitespace.

    Only the text of each token is used. Token numbers, AST fields and bytecode all change between
    Python versions.
    """
    return compute_digest(*_split_statements(source))


def _split_statements(source: str) -> Iterator[str | list[str]]:
    """Yield block markers, and the tokens of each logical line that is not a docstring."""
    statement: list[tuple[int, str]] = []
    for kind, text in _generate_tokens(source):
        if kind in _BLOCK_MARKERS:
            yield _BLOCK_MARKERS[kind]
        elif kind == tokenize.NEWLINE:
            if any(token_kind != tokenize.STRING for token_kind, _ in statement):
                yield [token_text for _, token_text in statement]
            statement = []
        elif text in ("import", "from") and statement == [(tokenize.NAME, "lazy")]:
            statement = [(kind, text)]  # the time at which a module loads changes no result
        elif kind not in _IGNORED_TOKENS:
            statement.append((kind, text))


def _generate_tokens(source: str) -> Iterator[tuple[int, str]]:
    """Yield the type and text of each token. An f-string is one token, as it is written."""
    lines = io.StringIO(source, newline=None).readlines()
    template_starts = []
    for token in tokenize.generate_tokens(iter(lines).__next__):
        if token.type in _TEMPLATE_STARTS:
            template_starts.append(token.start)
        elif token.type in _TEMPLATE_ENDS:
            start = template_starts.pop()
            if not template_starts:
                yield token.type, _slice_lines(lines, start, token.end)
        elif not template_starts:
            yield token.type, token.string


def _slice_lines(lines: list[str], start: tuple[int, int], end: tuple[int, int]) -> str:
    """Return the text between two (line number, column) positions."""
    selected_lines = lines[start[0] - 1 : end[0]]
    selected_lines[-1] = selected_lines[-1][: end[1]]
    return "".join(selected_lines)[start[1] :]
