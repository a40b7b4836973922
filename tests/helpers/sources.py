"""The source of every module of both packages, by module name."""

from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib._core.source import find_files


def _get_module_name(path):
    return ".".join(path.with_suffix("").parts).removesuffix(".__init__")


SOURCES = {
    _get_module_name(path.relative_to(root)): path.read_bytes()
    for root in (PROJECT_ROOT, PROJECT_ROOT / "extras")
    for path in find_files(root, ["thesis_*/**/*.py"])
}
