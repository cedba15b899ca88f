"""The fourth phase chooses the null sample, and checks it against the maxima.

Its stages run in this order: `counterparts`, `sample` (which recipes call ``null``) and `symmetry`. The
stages that add other cubes to the null sample need the runner, and so are in `muse_empbh.pipeline`.
"""

from muse_empbh.stages.null.sample import NullParameters, take_null_sample
from muse_empbh.stages.null.symmetry.stage import Symmetry, SymmetryParameters, check_symmetry

__all__ = ["NullParameters", "Symmetry", "SymmetryParameters", "check_symmetry", "take_null_sample"]
