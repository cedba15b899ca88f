"""What the stages hand to one another.

A product with an ``apply`` method is a correction: ``product.apply(cube)`` is the corrected cube.
Each product's ``summary`` holds the counts and facts that go into the provenance.
"""

from muse_empbh.stages.products._corrections import (
    Background,
    Continuum,
    Correction,
    Exposures,
    Noise,
    Nuisance,
    Stars,
    Variance,
)
from muse_empbh.stages.products._corrections import SavedNoise as SavedNoise
from muse_empbh.stages.products._findings import (
    Calibration,
    Counterparts,
    Extrema,
    Identities,
    Members,
    Sightings,
    Troughs,
)
from muse_empbh.stages.products._peaks import UNRESOLVED as UNRESOLVED
from muse_empbh.stages.products._peaks import Peaks, ScoreBlock, Scores, Spread, Template
from muse_empbh.stages.products._peaks import Samples as Samples
from muse_empbh.stages.products._peaks import rows_at as rows_at
from muse_empbh.stages.products._results import Measurements, Nebula, Nebulae, Scope
from muse_empbh.stages.products._results import Tested as Tested
from muse_empbh.stages.products._summary import Check, Summary

__all__ = [
    "Background",
    "Calibration",
    "Check",
    "Continuum",
    "Correction",
    "Counterparts",
    "Exposures",
    "Extrema",
    "Identities",
    "Measurements",
    "Members",
    "Nebula",
    "Nebulae",
    "Noise",
    "Nuisance",
    "Peaks",
    "Scope",
    "ScoreBlock",
    "Scores",
    "Sightings",
    "Spread",
    "Stars",
    "Summary",
    "Template",
    "Troughs",
    "Variance",
]
