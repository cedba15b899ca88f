"""The third phase rescales, drops and groups the peaks, by the same rules for both signs.

Its stages run in this order: `calibrate`, `veto`, `consistency` and `evidence`.
"""

from muse_empbh.stages.vet.calibrate import CalibrateParameters, calibrate_scores
from muse_empbh.stages.vet.consistency.stage import ConsistencyParameters, check_consistency
from muse_empbh.stages.vet.evidence import EvidenceParameters, weigh_sources
from muse_empbh.stages.vet.veto.stage import VetoParameters, veto_peaks

__all__ = [
    "CalibrateParameters",
    "ConsistencyParameters",
    "EvidenceParameters",
    "VetoParameters",
    "calibrate_scores",
    "check_consistency",
    "veto_peaks",
    "weigh_sources",
]
