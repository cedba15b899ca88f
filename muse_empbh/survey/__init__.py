"""Many cubes in one run, and one catalogue of them all."""

from muse_empbh.fdr._pooling import pooled_qvalues
from muse_empbh.survey._unique import UniqueCatalogue, read_unique
from muse_empbh.survey.result import Survey
from muse_empbh.survey.running import run_survey

__all__ = ["Survey", "UniqueCatalogue", "pooled_qvalues", "read_unique", "run_survey"]
