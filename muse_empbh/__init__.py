"""Find faint emission lines in MUSE datacubes at a stated false discovery rate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from muse_empbh.errors import InputError, MuseEmpbhWarning
    from muse_empbh.fdr import empbh
    from muse_empbh.pipeline import detect

__all__ = ["InputError", "MuseEmpbhWarning", "__version__", "detect", "empbh"]
__version__ = "0.1.0"

# Imported on first use, so that `--help` and the procedures do not pay for astropy and numba.
_HOMES = {"InputError": "errors", "MuseEmpbhWarning": "errors", "detect": "pipeline", "empbh": "fdr"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
