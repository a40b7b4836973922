"""Source digests follow the code, and nothing that differs between interpreters."""

import hashlib

import pytest

from thesis_lib._core.digests import compute_source_digest

SOURCE = 'def f(x):\n    if x:\n        x += 1\n    return f"{x!r:>{4}} {{#}}"\n'


def test_digest_is_hash_of_token_text():
    statements = (
        ["def", "f", "(", "x", ")", ":"],
        "<indent>",
        ["if", "x", ":"],
        "<indent>",
        ["x", "+=", "1"],
        "<dedent>",
        ["return", 'f"{x!r:>{4}} {{#}}"'],
        "<dedent>",
    )
    expected = hashlib.sha256(repr(statements).encode()).hexdigest()[:16]
    assert compute_source_digest(SOURCE) == expected


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x += 1", "x  +=  1  # increment\n\n"),
        ("    if", '    """Docstring."""\n    if'),
        ("f(x)", "f(\n    x\n)"),
        ("\n", "\r\n"),
        ("    ", "\t"),
    ],
)
def test_digest_ignores_comments_docstrings_and_whitespace(old, new):
    assert compute_source_digest(SOURCE.replace(old, new)) == compute_source_digest(SOURCE)


@pytest.mark.parametrize(
    ("old", "new"),
    [("+= 1", "+= 2"), ("    return", "        return"), ("{{#}}", "{{# }}"), ("!r", "!s")],
)
def test_digest_changes_with_code(old, new):
    assert compute_source_digest(SOURCE.replace(old, new)) != compute_source_digest(SOURCE)
