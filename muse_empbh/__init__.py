"""Find faint emission lines in MUSE datacubes at a stated false discovery rate."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from muse_empbh._legacy.names import GoneModules
from muse_empbh._version import __version__

if TYPE_CHECKING:
    from muse_empbh.errors import InputError, MuseEmpbhWarning
    from muse_empbh.fdr import empbh
    from muse_empbh.pipeline import detect, read_result

__all__ = ["InputError", "MuseEmpbhWarning", "__version__", "detect", "empbh", "read_result"]

# Imported on first use, so that `--help` and the procedures do not pay for astropy and numba.
_HOMES = {
    "InputError": "errors",
    "MuseEmpbhWarning": "errors",
    "detect": "pipeline",
    "empbh": "fdr",
    "read_result": "pipeline",
}

sys.meta_path.insert(0, GoneModules())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
