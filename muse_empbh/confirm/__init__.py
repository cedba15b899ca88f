"""The purity as measured on a cube's own exposures: detect in one half, and look in the other."""

from muse_empbh.confirm.experiment import confirm
from muse_empbh.confirm.result import Confirmation

__all__ = ["Confirmation", "confirm"]
