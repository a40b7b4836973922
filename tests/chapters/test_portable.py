"""The committed results use neither libm nor BLAS, whose last bits vary between platforms."""

import ast
import re

import nbformat
import pytest
from projects import get_code_cells
from sources import SOURCES

from thesis_lib import minimax, minimize_global, problems
from thesis_lib._evaluation import driver
from thesis_lib._jit.routines import _compile_entry
from thesis_lib.optimize.global_search import GLOBAL_METHODS
from thesis_lib.optimize.local import MINIMAX_METHODS
from thesis_lib.study.chapters import CHAPTERS, get_notebook_path

# Attributes that are correctly rounded or only rearrange data, by the name of their owner.
# Add a name only after verifying that.
PORTABLE_ATTRIBUTES = {
    "math": "copysign e factorial floor frexp inf isfinite isinf isnan isqrt nan pi prod sqrt tau",
    "np": """abs append arange array array_equal asarray atleast_2d bool_ ceil column_stack
        complex128 concatenate diff dtype empty empty_like errstate eye flatnonzero float32 float64
        floor frombuffer full inf int64 isclose isfinite isnan linspace max maximum minimum nan
        ndarray ones outer pi random ravel repeat reshape rint sign sort sqrt square transpose
        uint64 void vstack where zeros clip concatenate median searchsorted""",
    "rng": "random spawn",
    "generator": "random spawn",
}
# Methods, mostly of pandas, that may use fused operations.
NONPORTABLE_METHODS = {"dot", "corr", "cov", "rolling", "ewm", "interpolate", "quantile", "pow"}

CHECKED_PREFIXES = (
    "_jit",
    "_numerics",
    "_evaluation",
    "algorithms",
    "baselines",
    "problems",
    "reporting.claims",
    "reporting.grading",
    "reporting.rates",
    "reporting.readings",
    "reporting.tables",
    "comparison.trial",
)
CHECKED_MODULES = [
    name
    for name in SOURCES
    for prefix in CHECKED_PREFIXES
    if name.startswith(f"thesis_lib.{prefix}")
]
# These modules also run uncompiled, for a chapter's tables.
INTERPRETED_MODULES = ("systems", "lennard_jones", "hull")
ALLOWED_OPERATIONS = {
    "_numerics.elementary": ["(-t * t) ** k"],  # in decimal arithmetic
    "problems.sensor_networks": ["generator.standard_normal"],  # for noise, which no chapter has
}
NONPORTABLE_SYMBOL_PATTERN = re.compile(
    r"(llvm\.|numba_)?c?(a?(sin|cos|tan)h?|atan2|exp(2|m1)?|log(2|10|1p)?|pow|hypot|cbrt|fma"
    r"|fmuladd|xx\w+)(\.\w+)*"
)


def is_integer_literal(node):
    return isinstance(node, ast.Constant) and type(node.value) is int


def find_nonportable_operations(node, is_always_compiled=False, is_compiled=False):
    """Yield a description of each operation in `node` whose result may depend on the platform.

    `is_always_compiled` says that the module's compilable functions never run in the interpreter,
    and `is_compiled` that `node` is inside such a function.
    """
    decorators = {ast.unparse(decorator) for decorator in getattr(node, "decorator_list", [])}
    if is_always_compiled and decorators & {"compilable", "inlined"}:
        is_compiled = True
    match node:
        case ast.Attribute(ast.Name(owner), name) if owner in PORTABLE_ATTRIBUTES:
            if name not in PORTABLE_ATTRIBUTES[owner].split():
                yield f"{owner}.{name}"
        case ast.Attribute(_, name) if name in NONPORTABLE_METHODS:
            yield name
        case ast.BinOp(op=ast.MatMult()) | ast.AugAssign(op=ast.MatMult() | ast.Pow()):
            yield ast.unparse(node)
        case ast.BinOp(base, ast.Pow(), exponent):
            # Numba expands a constant integer power into products, whereas Python calls `pow`.
            if not (is_integer_literal(exponent) and (is_compiled or is_integer_literal(base))):
                yield ast.unparse(node)
        case ast.ImportFrom("math" | "cmath" | "statistics" | "scipy.linalg" | "scipy.special"):
            yield ast.unparse(node)
        case ast.Call(ast.Attribute(_, "sort_values" | "argsort")):
            if "stable" not in ast.unparse(node):  # the order of ties depends on the processor
                yield "an unstable sort"
    for child in ast.iter_child_nodes(node):
        yield from find_nonportable_operations(child, is_always_compiled, is_compiled)


def find_nonportable_symbols(library):
    """Return the libm, BLAS and fused functions that a Numba code library references."""
    names = (function.name for function in library._get_module_for_linking().functions)
    return [name for name in names if NONPORTABLE_SYMBOL_PATTERN.fullmatch(name)]


@pytest.mark.parametrize(
    "source",
    [
        "np.exp(x)",
        "math.hypot(a, b)",
        "a @ b",
        "a.dot(b)",
        "x**2",
        "rng.normal()",
        "np.linalg.norm",
    ],
)
def test_nonportable_operation_is_detected(source):
    assert len(list(find_nonportable_operations(ast.parse(source)))) == 1


def test_library_source_is_portable():
    actual = {}
    for name in CHECKED_MODULES:
        is_always_compiled = not name.endswith(INTERPRETED_MODULES)
        operations = list(find_nonportable_operations(ast.parse(SOURCES[name]), is_always_compiled))
        if operations:
            actual[name.removeprefix("thesis_lib.")] = operations
    assert actual == ALLOWED_OPERATIONS


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_notebook_source_is_portable(chapter):
    cells = get_code_cells(nbformat.read(get_notebook_path(chapter), 4))
    sources = [cell.source for cell in cells if "illustration" not in cell.metadata.get("tags", [])]
    assert list(find_nonportable_operations(ast.parse("\n".join(sources)))) == []


@pytest.mark.parametrize("chapter", [2, 3, 4, 5])
def test_compiled_problems_are_portable(chapter):
    """Compiled code shows calls that the source does not, such as for a complex number cubed."""
    for problem in map(problems.get, problems.names(chapter)):
        routines = [problem.fun, problem.jac, problem.pieces, problem.pieces_jac]
        for constraint in problem.constraints:
            routines += [constraint.fun, constraint.jac]
        for routine in filter(None, routines):
            library = _compile_entry(routine.adapter, routine.formula, True)[1]._library
            assert find_nonportable_symbols(library) == []


@pytest.mark.parametrize("method", sorted({*MINIMAX_METHODS, *GLOBAL_METHODS} - {None}))
def test_compiled_methods_are_portable(method):
    if method in GLOBAL_METHODS:
        minimize_global(sum, [(0, 1)], method=method, maxfev=3)
    else:
        minimax(abs, [1.0], method=method, maxfev=3)
    kernel = driver.get_kernel((MINIMAX_METHODS | GLOBAL_METHODS)[method].kernel)
    (compile_result,) = kernel.dispatcher.overloads.values()
    assert find_nonportable_symbols(compile_result.library) == []
