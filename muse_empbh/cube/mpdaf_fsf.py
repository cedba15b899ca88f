"""mpdaf's FSF models."""

from importlib import import_module
from types import ModuleType

__all__ = ["mpdaf_fsf_module"]


def mpdaf_fsf_module() -> ModuleType:
    """``mpdaf.MUSE.fsf``. Importing it takes about two seconds, and installs a log handler."""
    return import_module("mpdaf.MUSE.fsf")
