"""The null sample: the negated minima of the background."""

from dataclasses import replace

from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Extrema, Summary

__all__ = ["NullParameters", "take_null_sample"]


class NullParameters(Parameters):
    """This stage has nothing to set: the background stage chooses the region."""


@in_phase(Phase.NULL)
def take_null_sample(
    extrema: Extrema, background: Background, params: NullParameters = NullParameters()
) -> Extrema:
    """Keep the minima inside the background, and count the valid voxels in which they were sought."""
    volume = int(extrema.valid_channels[background.mask].sum(dtype="int64"))
    if volume == 0:
        raise InputError(
            "The background holds no valid voxel, so there is no null sample. "
            "Give a --segmap that is zero on some of the data."
        )
    minima = extrema.minima[background.mask[extrema.minima.y, extrema.minima.x]]
    summary: Summary = {"null_scores": len(minima), "null_volume": volume}
    return replace(extrema, minima=minima, null_volume=volume, summary=summary, notes=())
