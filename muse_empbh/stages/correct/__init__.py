"""The first phase turns a cube into one whose noise is symmetric about zero and matches its weights.

Its stages run in this order: `variance`, `stars`, `continuum`, `background`, `noise` and `nuisance`.
"""

from muse_empbh.stages.correct.background import BackgroundParameters, find_background
from muse_empbh.stages.correct.continuum.stage import ContinuumParameters, estimate_continuum
from muse_empbh.stages.correct.noise.stage import NoiseParameters, measure_noise
from muse_empbh.stages.correct.nuisance.stage import NuisanceParameters, model_nuisance
from muse_empbh.stages.correct.stars.stage import StarsParameters, subtract_stars
from muse_empbh.stages.correct.variance.stage import VarianceParameters, model_variance

__all__ = [
    "BackgroundParameters",
    "ContinuumParameters",
    "NoiseParameters",
    "NuisanceParameters",
    "StarsParameters",
    "VarianceParameters",
    "estimate_continuum",
    "find_background",
    "measure_noise",
    "model_nuisance",
    "model_variance",
    "subtract_stars",
]
