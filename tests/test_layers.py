"""A layer imports only from lower layers, and the chapters do not depend on the extras."""

import ast
import graphlib
import subprocess
import sys

import pytest
from projects import run_command
from sources import SOURCES

from thesis_lib._core.paths import PACKAGE_DIRECTORY
from thesis_lib._core.source import TEXT_AT_IMPORT, find_files

SOLVER_LAYERS = [
    "_core",
    "_jit",
    "_numerics",
    "_evaluation",
    "algorithms",
    "baselines",
    "optimize",
    "problems",
    "steps",
]
LAYERS = [*SOLVER_LAYERS, "experiments", "reporting", "comparison", "study", "workflows", "cli"]


def find_imports(source):
    """Return the project's modules that `source` imports, at any depth."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            submodules = [f"{node.module}.{alias.name}" for alias in node.names]
            names += [name if name in SOURCES else node.module for name in submodules]
    return [name for name in names if name in SOURCES]


IMPORTS = {name: find_imports(source) for name, source in SOURCES.items()}


def test_library_digest_covers_solver_layers():
    patterns = [f"{layer}{suffix}.py" for layer in SOLVER_LAYERS for suffix in ("", "/**/*")]
    paths = find_files(PACKAGE_DIRECTORY, patterns)
    assert len(paths) > 50
    assert set(paths) <= TEXT_AT_IMPORT.keys()


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_layer_does_not_import_higher_layers(layer):
    allowed_prefixes = tuple(f"thesis_lib.{name}" for name in LAYERS[: LAYERS.index(layer) + 1])
    modules = [name for name in IMPORTS if name.startswith(f"thesis_lib.{layer}")]
    assert modules
    imported_modules = [name for module in modules for name in IMPORTS[module]]
    assert [name for name in imported_modules if not name.startswith(allowed_prefixes)] == []


def test_import_graph_is_acyclic():
    """The graph includes imports inside functions."""
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_only_one_module_references_extras():
    library_modules = (name for name in IMPORTS if name.startswith("thesis_lib"))
    actual = [name for name in library_modules if b"thesis_extras." in SOURCES[name]]
    assert actual == ["thesis_lib.optimize.extras"]


def test_core_does_not_import_numba():
    lines = [
        "import sys, types",
        # A stub package, so that `thesis_lib/__init__.py` does not run.
        "package = sys.modules['thesis_lib'] = types.ModuleType('thesis_lib')",
        f"package.__path__ = [{str(PACKAGE_DIRECTORY)!r}]",
        *(f"import thesis_lib._core.{path.stem}" for path in PACKAGE_DIRECTORY.glob("_core/*.py")),
        "assert 'numba' not in sys.modules",
    ]
    process = subprocess.run([sys.executable, "-c", "\n".join(lines)])
    assert process.returncode == 0


@pytest.mark.end_to_end
def test_default_method_reports_missing_extras(tmp_path):
    source = (
        "import sys; sys.modules['thesis_extras'] = None; "
        "import thesis_lib; thesis_lib.minimize(sum, [1])"
    )
    process = run_command(tmp_path, sys.executable, "-c", source)
    assert "extras/, which is missing" in process.stdout.splitlines()[-1]
