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
    """Keep the minima inside the background, and count the valid voxels in which they were sought.

    Parameters
    ----------
    extrema : Extrema
        Both signs, over the whole field.
    background : Background
        The empty sky.
    params : NullParameters, optional
        The stage's parameters.

    Returns
    -------
    Extrema
        Its ``minima`` are the null sample.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("udf"), load_recipe(), until="veto")
    >>> extrema = take_null_sample(made["extrema"], made["background"])
    >>> extrema.null_volume < extrema.test_volume
    True
    """
    volume = int(extrema.valid_channels[background.mask].sum(dtype="int64"))
    if volume == 0:
        raise InputError(
            "The background holds no valid voxel, so there is no null sample. "
            "Give a --segmap that is zero on some of the data."
        )
    minima = extrema.minima[background.mask[extrema.minima.y, extrema.minima.x]]
    summary: Summary = {"null_scores": len(minima), "null_volume": volume}
    return replace(extrema, minima=minima, null_volume=volume, summary=summary, notes=())
