"""The selection function of a run, by injecting lines into its own cube."""

from muse_empbh.completeness.experiment import CompletenessParameters, measure_completeness
from muse_empbh.completeness.result import Completeness

__all__ = ["Completeness", "CompletenessParameters", "measure_completeness"]
