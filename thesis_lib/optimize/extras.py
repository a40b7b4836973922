"""The library's only access to `thesis_extras`, which is imported on first use."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from thesis_lib._core.source import record_module_variables

_MODULE_BY_NAME = {
    "LOCAL_SEARCH": "solvers.local.search",
    "GLOBAL_SEARCH": "solvers.global_search.schedule",
    "NEWTON": "solvers.newton",
    "locate_sensors": "sensors.interface",
    "minimize_cluster": "clusters.interface",
    "add_arguments": "commands",
}


@cache
def load_extra(name: str) -> Any:
    """Import and return the object `name` from `thesis_extras`."""
    if not find_spec("thesis_extras"):
        raise ModuleNotFoundError(
            "the default solvers and the tools for clusters and sensors are in the directory "
            "extras/, which is missing. Restore it, or select a method of the thesis with method="
        )
    module = import_module(f"thesis_extras.{_MODULE_BY_NAME[name]}")
    record_module_variables()
    return getattr(module, name)
