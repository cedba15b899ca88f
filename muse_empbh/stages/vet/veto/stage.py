"""The stage ``veto``: its parameters, and the function that a recipe runs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import WHITE_NOISE
from muse_empbh.stages._numerics.scale import (
    Scale,
    carry_over,
    is_snr,
    rescored,
    scale_of_noise,
    signed,
    strong_rows,
)
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import UNRESOLVED, Continuum, Extrema, Noise, Peaks, Summary
from muse_empbh.stages.vet.veto.neighbours import Wings, repeats
from muse_empbh.stages.vet.veto.probes import gather
from muse_empbh.stages.vet.veto.roughness import Roughness
from muse_empbh.stages.vet.veto.sharpness import Sharpness
from muse_empbh.stages.vet.veto.suspects import Suspects

_FEWEST = 1000
"""Peaks that are examined even under the floor, since in a small cube the threshold may fall below it."""
_PILOT = 50
"""The strongest peaks of each sign, which are remeasured first when the scores do not look like S/N."""
_LEAST_SNR = 1.0
"""The S/N that is granted to a peak of another score which its template does not see at all."""


class VetoParameters(Parameters):
    """Parameters of the vetoes."""

    floor: float = Field(4.1, description="Peaks of either sign above this S/N are examined.")
    sharp: bool = Field(True, description="Drop peaks narrower than the FSF or the line-spread function.")
    merge_radius: float = Field(
        1.2, ge=0, description="A weaker peak within this many FWHM of a stronger one's template repeats it."
    )
    merge_channels: float = Field(5.0, gt=0, description="The least distance in channels between two lines.")
    wings: bool = Field(True, description="Score a peak near a brighter line from the saddle between them.")
    roughness: float = Field(
        0.15,
        ge=0,
        description="The largest features allowed for in a continuum, as a share of it; 0 for none.",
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
    It is lowered by what it owes to the wing of a brighter line, or to the features of a continuum.

    Parameters
    ----------
    cube : Cube
        The corrected cube that was searched. It is read once, around the strong peaks.
    extrema : Extrema
        If the scores are not the S/N under the templates, that is measured in a second pass.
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
        Those that are left. Its ``summary`` counts the fates of each sign.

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
    examiner = _Examiner(cube, extrema, continuum, noise, params, resources)
    sides, scale = (extrema.maxima, extrema.minima), examiner.scale()
    rows = strong_rows(sides, scale, params.floor, _FEWEST)
    if not any(map(len, rows)):
        return replace(extrema, summary={"examined": 0}, notes=())
    strong, sign = signed(sides, rows)
    score, sharp, repeated = examiner.examine(strong, sign, scale)

    summary: Summary = {"examined": len(strong)}
    lowered = score < strong.score - scale.slope
    for name, mine in (("maxima", sign > 0), ("minima", sign < 0)):
        for fate, which in (("sharp", sharp), ("repeated", repeated), ("lowered", lowered)):
            summary[f"{fate}_{name}"] = int(which[mine].sum())
    maxima, minima = rescored(sides, rows, score, ~(sharp | repeated))
    return replace(extrema, maxima=maxima, minima=minima, summary=summary, notes=())


class _Verdict(NamedTuple):
    score: Floats
    sharp: NDArray[np.bool_]
    repeated: NDArray[np.bool_]


@dataclass(frozen=True)
class _Examiner:
    cube: Cube
    extrema: Extrema
    continuum: Continuum | None
    noise: Noise | None
    params: VetoParameters
    resources: Resources

    def scale(self) -> Scale:
        """That of the scores. Peaks that are not noise, as in a model cube, do not make it another."""
        sides = self.extrema.maxima, self.extrema.minima
        if (scale := scale_of_noise(sides)) == Scale():
            return scale
        peaks = self._describe(*signed(sides, [np.argsort(side.score)[-_PILOT:] for side in sides]))
        gather(self.cube, [own := peaks.probes()], self.resources)
        return Scale() if is_snr(peaks.score, peaks.snr(own.sums)) else scale

    def examine(self, strong: Peaks, sign: NDArray[np.int8], scale: Scale) -> _Verdict:
        """Each peak's new score, whether it is too sharp, and whether it repeats another."""
        peaks, (divisor, on_sky) = self._describe(strong, sign), self._divisors(strong)
        verdict, measured = self._judge(peaks, strong.score, divisor, on_sky)
        if is_snr(peaks.score, measured):
            return verdict
        unit = np.median(on_sky)
        snr, divisor = np.maximum(measured, _LEAST_SNR).astype(np.float32), divisor / unit
        verdict, _ = self._judge(replace(peaks, score=snr), snr / divisor, divisor, on_sky / unit)
        return verdict._replace(score=carry_over(strong.score, snr / divisor, verdict.score, scale))

    @property
    def _correlation(self) -> NDArray[np.float64]:
        return WHITE_NOISE if self.noise is None else self.noise.correlation

    def _divisors(self, strong: Peaks) -> tuple[Floats, Floats]:
        """What each score was divided by, and what it would have been on empty sky."""
        if not (calibration := self.extrema.calibration):
            return np.ones(len(strong), np.float32), np.ones(len(strong), np.float32)
        return calibration.at(strong), calibration.by_channel[strong.template, strong.z]

    def _describe(self, strong: Peaks, sign: NDArray[np.int8]) -> Suspects:
        # Peaks are compared before calibration, which would favour those away from a galaxy's centre.
        strong = replace(strong, score=strong.score * self._divisors(strong)[0])
        if not (templates := self.extrema.templates):
            strong, templates = replace(strong, template=np.zeros_like(strong.template)), (UNRESOLVED,)
        return Suspects.describe(strong, sign, self.cube, templates, self._correlation)

    def _judge(
        self, peaks: Suspects, calibrated: Floats, divisor: Floats, on_sky: Floats
    ) -> tuple[_Verdict, NDArray[np.float64]]:
        """The verdict if ``peaks.score`` is each peak's S/N, and that S/N as the voxels give it."""
        params, merging = self.params, (self.params.merge_radius, self.params.merge_channels)
        own, sharpness = peaks.probes(), Sharpness(peaks)
        wings = Wings(peaks, ~repeats(peaks, np.ones(len(peaks), bool), *merging) & params.wings)
        probes, roughness = [own, sharpness.stamps, wings.paths], None
        if self.continuum:
            roughness = Roughness(peaks, self.continuum, self.noise, params.roughness, divisor, on_sky)
            probes += roughness.probes
        gather(self.cube, probes, self.resources)

        sharp = sharpness.too_sharp(own.sums, self._correlation, self.resources) & params.sharp
        repeated = repeats(peaks, ~sharp, *merging) & ~sharp
        height = peaks.score.copy()
        narrowest = min(template.line_fwhm for template in self.extrema.templates or (UNRESOLVED,))
        narrow = peaks.with_line(narrowest / self.cube.channel_width, self._correlation)
        real = ~sharp[wings.parents]
        height[wings.children[real]] = np.minimum(height[wings.children], wings.prominence(narrow))[real]
        score = np.where(height < peaks.score, height / divisor, calibrated)
        if roughness:
            score[roughness.hosted] = roughness.judge(height[roughness.hosted])
        return _Verdict(score, sharp, repeated), peaks.snr(own.sums)
