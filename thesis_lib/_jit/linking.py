"""Halve the compile time, by overriding private parts of Numba's compiler pipeline.

Numba optimizes and emits each helper function separately, and again inside every caller. The
library's helpers are called from compiled code only, so the separate pass is redundant.
pyproject.toml requires a version of Numba that this module was tested with. With any other
version, the helpers go through the default pipeline.
"""

from types import SimpleNamespace
from typing import Any

import numba

TESTED_NUMBA_VERSIONS = ((0, 68),)


def get_helper_options() -> dict[str, Any]:
    """Return Numba's options for a function that only compiled code calls."""
    if numba.version_info.short not in TESTED_NUMBA_VERSIONS:
        return {}
    # These private names may not exist in an untested version.
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class LinkOnlyLibrary(JITCodeLibrary):
        """A code library that is linked into its callers, and not optimized or emitted itself."""

        codegen = SimpleNamespace(set_env=lambda *_: None)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

    class HelperCompiler(Compiler):
        """The default pipeline, writing to a `LinkOnlyLibrary`."""

        def __init__(
            self, typing_context: Any, target_context: Any, _library: Any, *arguments: Any
        ) -> None:
            library = LinkOnlyLibrary(target_context.codegen(), "helper")
            super().__init__(typing_context, target_context, library, *arguments)

    return {"no_cfunc_wrapper": True, "pipeline_class": HelperCompiler}
