"""The selection function of a run or of a survey, by injecting lines or galaxies into its own cubes."""

from muse_empbh.completeness._parameters import CompletenessParameters
from muse_empbh.completeness._survey import survey_completeness
from muse_empbh.completeness.experiment import measure_completeness
from muse_empbh.completeness.result import Completeness, read_completeness

__all__ = [
    "Completeness",
    "CompletenessParameters",
    "measure_completeness",
    "read_completeness",
    "survey_completeness",
]
