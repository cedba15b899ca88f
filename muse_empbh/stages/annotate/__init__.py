"""The last phase adds columns and warnings to the tested list, and changes none of its rows.

Its stages run in this order: `measure` or `nebulae`, `fsf` and `sources`.
"""

from muse_empbh.stages.annotate.fsf import FsfParameters, check_fsf
from muse_empbh.stages.annotate.measure import MeasureParameters, measure_lines, measure_sources
from muse_empbh.stages.annotate.nebulae.stage import NebulaeParameters, measure_nebulae
from muse_empbh.stages.annotate.sources.stage import Grouping, SourcesParameters, group_sources

__all__ = [
    "FsfParameters",
    "Grouping",
    "MeasureParameters",
    "NebulaeParameters",
    "SourcesParameters",
    "check_fsf",
    "group_sources",
    "measure_lines",
    "measure_nebulae",
    "measure_sources",
]
