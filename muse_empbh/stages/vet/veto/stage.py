"""The stage ``veto``: its parameters, and the function that a recipe runs."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from muse_empbh.cube.model import Cube
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import WHITE_NOISE
from muse_empbh.stages._numerics.scale import rescored, scale_of_noise, signed, strong_rows
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import UNRESOLVED, Calibration, Continuum, Extrema, Noise, Peaks, Summary
from muse_empbh.stages.vet.veto.neighbours import Wings, repeats
from muse_empbh.stages.vet.veto.probes import Places, Probes, gather
from muse_empbh.stages.vet.veto.sharpness import sharpness, stamps
from muse_empbh.stages.vet.veto.starlight import Starlight
from muse_empbh.stages.vet.veto.verdicts import Verdict, apply_verdicts

_FEWEST = 1000
"""This many peaks are examined even under the floor, since in a small cube the threshold may be lower."""
_LEAST_SNR = 1.0
"""A peak of another score is granted this S/N, if its template does not see it at all."""


class VetoParameters(Parameters):
    """Parameters of the vetoes."""

    floor: float = Field(4.1, description="Peaks of either sign above this S/N are examined.")
    sharp: bool = Field(True, description="Drop peaks narrower than the FSF or the line-spread function.")
    merge_radius: float = Field(
        2.0,
        ge=0,
        le=1000,
        description="A peak within this many FWHM of a stronger one is dropped as a repeat of it.",
    )
    merge_velocity: float = Field(270.0, gt=0, description="The least distance between two lines, in km/s.")
    wings: bool = Field(True, description="Take the light of a brighter line off the peaks beside it.")
    roughness: float = Field(
        0.3,
        ge=0,
        description="Allow for features of a continuum up to this share of its light; 0 allows for none.",
    )
    continuum_error: float = Field(
        0.01, ge=0, description="The least error of a continuum, as a share of it."
    )


@in_phase(Phase.VET)
def veto_peaks(
    cube: Cube,
    extrema: Extrema,
    continuum: Continuum | None = None,
    noise: Noise | None = None,
    params: VetoParameters = VetoParameters(),
    resources: Resources = Resources(),
) -> Extrema:
    """Drop or lower the strong peaks of either sign that are not lines of their own.

    A peak is dropped if it is narrower than the FSF or the line-spread function, or repeats a stronger one.
    It is lowered by what it owes to the wing of a brighter line, and for the errors of a bright continuum.

    Parameters
    ----------
    cube : Cube
        The corrected cube that was searched. It is read once, around the strong peaks.
    extrema : Extrema
        The scores need not be S/N: the rules measure that from the voxels.
    continuum : Continuum, optional
        Without it, no peak is judged against the spectrum of a star or galaxy.
    noise : Noise, optional
        It gives the correlation of the voxels. Without it they are taken as independent.
    params : VetoParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Extrema
        Those that are left. Its ``vetoed`` lists the peaks that were dropped or lowered, and says why.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("udf"), load_recipe(), until="calibrate")
    >>> left = veto_peaks(made["cube"], made["extrema"], made["continuum"], made["noise"])
    >>> dropped = left.summary["sharp_maxima"] + left.summary["repeated_maxima"]
    >>> len(made["extrema"].maxima) - len(left.maxima) == dropped
    True
    """
    sides = extrema.maxima, extrema.minima
    scale = scale_of_noise(sides)
    rows = strong_rows(sides, scale, params.floor, _FEWEST)
    if not any(map(len, rows)):
        return replace(extrema, summary={"examined": 0}, notes=())
    strong, sign = signed(sides, rows)
    on_sky, divisor = _divisors(extrema.calibration, strong)
    # Peaks are compared before calibration, which would favour those away from a galaxy's centre.
    height = divisor * (strong.score - scale.zero) / scale.slope

    correlation = WHITE_NOISE if noise is None else noise.correlation
    narrowest = min(template.line_fwhm for template in extrema.templates or (UNRESOLVED,))
    banks = extrema.templates, [replace(template, line_fwhm=narrowest) for template in extrema.templates]
    peaks, narrow = (Places.of(strong, sign, cube, bank, correlation) for bank in banks)
    merging = params.merge_radius, params.merge_velocity
    distinct = repeats(peaks, height, np.ones(len(strong), bool), *merging) == 0
    own, voxels, wings = Probes(peaks), stamps(peaks), Wings(peaks, narrow, height, distinct & params.wings)
    gather(cube, [own, voxels, *wings.probes], resources)

    snr = np.maximum(own.snr(), _LEAST_SNR)
    sharp = sharpness(own, voxels, correlation) * params.sharp
    repeated = repeats(peaks, height, sharp <= 1, *merging)
    wing = wings.light(snr, sharp <= 1)
    starlight = Starlight(
        own, continuum, (sharp <= 1) & (repeated == 0), params.continuum_error, params.roughness
    )
    verdicts = [
        Verdict("sharp", sharp, np.where(sharp > 1, np.nan, 1)),
        Verdict("repeat", repeated, np.where(repeated > 0, np.nan, 1)),
        Verdict("wing", wing, 1 - wing / snr),
        Verdict("starlight", starlight.error, np.minimum(divisor / np.hypot(on_sky, starlight.error), 1)),
    ]
    score, vetoed = apply_verdicts(verdicts, cube, strong, sign, snr / divisor, scale)

    summary: Summary = {"examined": len(strong)}
    fates = {"sharp": sharp > 1, "repeated": (sharp <= 1) & (repeated > 0), "lowered": score < strong.score}
    for name, mine in (("maxima", sign > 0), ("minima", sign < 0)):
        summary |= {f"{fate}_{name}": int(which[mine].sum()) for fate, which in fates.items()}
    maxima, minima = rescored(sides, rows, score, np.isfinite(score))
    notes = starlight.notes(cube)
    return replace(extrema, maxima=maxima, minima=minima, vetoed=vetoed, summary=summary, notes=notes)


def _divisors(calibration: Calibration | None, peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    """What each score would have been divided by on empty sky, and what it was, over the usual divisor."""
    if calibration is None:
        return np.ones(len(peaks)), np.ones(len(peaks))
    usual = np.median(calibration.by_channel)
    return calibration.by_channel[peaks.template, peaks.z] / usual, calibration.at(peaks) / usual
