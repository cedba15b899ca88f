"""The second phase finds the peaks of both signs in the corrected cube.

Compact lines are found by `filter` and then `extrema`, and nebulae by `diffuse`.
"""

from muse_empbh.stages.search.diffuse.stage import DiffuseParameters, search_diffuse
from muse_empbh.stages.search.extrema import ExtremaParameters, find_extrema
from muse_empbh.stages.search.filter.stage import FilterParameters, matched_filter

__all__ = [
    "DiffuseParameters",
    "ExtremaParameters",
    "FilterParameters",
    "find_extrema",
    "matched_filter",
    "search_diffuse",
]
