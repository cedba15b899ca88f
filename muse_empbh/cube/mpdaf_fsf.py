"""mpdaf's FSF models, without the rest of mpdaf.

``import mpdaf`` takes about two seconds, since it loads specutils, ndcube and pyplot, and it installs a log
handler. Evaluating a header's model needs none of that, so its one module is run under a private name.
"""

import sys
from functools import cache
from importlib import import_module
from types import ModuleType

from muse_empbh.cube.examples import mpdaf_folder

__all__ = ["mpdaf_fsf_module"]

_ALIAS = "_muse_empbh_mpdaf"


@cache
def mpdaf_fsf_module() -> ModuleType:
    """``mpdaf.MUSE.fsf``, or a copy of it that can read headers but not fit images."""
    if "mpdaf" not in sys.modules:
        folder = mpdaf_folder()
        stand_ins: dict[str, dict[str, object]] = {
            _ALIAS: {"__path__": [str(folder)]},
            f"{_ALIAS}.MUSE": {"__path__": [str(folder / "MUSE")]},
            f"{_ALIAS}.obj": dict.fromkeys(("Cube", "Image", "WCS", "iter_ima")),
        }
        for name, attributes in stand_ins.items():
            vars(sys.modules.setdefault(name, ModuleType(name))).update(attributes)
        try:
            return import_module(f"{_ALIAS}.MUSE.fsf")
        except ImportError:  # a release that is laid out otherwise costs time, nothing more
            pass
    return import_module("mpdaf.MUSE.fsf")
