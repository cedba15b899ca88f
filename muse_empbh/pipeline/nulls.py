"""Null samples beyond the cube's own minima: from source-free cubes, given or drawn.

Each such cube goes through the stages that the real one went through, and both its maxima and its
negated minima join Y. Cubes are taken one at a time, and only their extrema are kept.
"""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from xxhash import xxh3_128_hexdigest

from muse_empbh.cube import FSF, Cube, LoadParameters, load_cube, sky_position
from muse_empbh.cube._random import UnitNoise
from muse_empbh.cube.model import Floats
from muse_empbh.errors import InputError
from muse_empbh.fdr import rule_of_thumb
from muse_empbh.parameters import Parameters
from muse_empbh.pipeline._steps import scoring_steps
from muse_empbh.pipeline.recipes import Recipe, load_for_others
from muse_empbh.pipeline.runner import Products, load_source, run_stages
from muse_empbh.resources import Resources
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import Background, Exposures, Extrema, Noise, Peaks, Summary, Variance

__all__ = ["BlackboxParameters", "NullCubeParameters", "add_null_cubes", "draw_null_cubes"]

_BYTES_PER_SCORE = 30
"""A row, its copy while the samples are joined, and the sorted scores."""
_CHECKED_COUNTS = (0, 3, 30, 300)
"""How many of the cube's own minima should lie above each score at which the two samples are compared."""
_TOLERATED_RATIO, _CHANCE = 1.5, 1e-3
"""The factor by which a count must be off to give a warning, and the p-value that it must have too."""
_DRAWS_STREAM = 1 << 20
"""Part of a draw's seed, so that a mock and a draw with the same seed do not share their noise."""
_SAME_SAMPLING = 0.02
"""Share by which a null cube's pixels and channels may differ in size: the step between spatial templates."""
_MARKING_PEAKS = 20
"""The strongest peaks, whose places tell one cube's noise from another's."""


class NullCubeParameters(Parameters):
    """Source-free cubes that enlarge the null sample."""

    files: tuple[Path, ...] = Field((), description="Half-differences of exposures, or blank fields.")
    signs: Literal["both", "minima"] = Field(
        "both", description="Which extrema to take. Choose minima for a field that may hold emission lines."
    )


class BlackboxParameters(Parameters):
    """Drawn noise cubes that enlarge the null sample."""

    detectable: int = Field(
        1, ge=1, description="Draw enough noise that a list of this many lines can be kept."
    )
    seed: int = Field(0, ge=0, description="Seed of the draws.")
    max_scores: int = Field(100_000_000, ge=1, description="Refuse to draw a larger null sample than this.")


@dataclass(frozen=True, eq=False)
class NullSample:
    """The null sample of ``extrema`` as it grows, cube by cube."""

    extrema: Extrema
    samples: list[Peaks] = field(default_factory=list)
    summary: Summary = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(self, found: Extrema, signs: list[Peaks], sky: NDArray[np.bool_], name: str) -> None:
        """Take the peaks of one cube that lie on ``sky``, and check them against the cube's own minima."""
        self.samples.append(sample := Peaks.concatenate([peaks[sky[peaks.y, peaks.x]] for peaks in signs]))
        number = len(self.samples)
        self.summary[f"scores_{number}"] = len(sample)
        self.summary[f"volume_{number}"] = len(signs) * int(found.valid_channels[sky].sum(dtype=np.int64))
        self.summary[f"tail_ratio_{number}"], mismatch = _compare(self.extrema.minima.score, [sample], name)
        self.notes.extend(mismatch)

    def joined(self) -> Extrema:
        """``extrema`` with all of it."""
        volume = sum(int(self.summary[f"volume_{number + 1}"]) for number in range(len(self.samples)))
        return _enlarged(self.extrema, self.samples, volume, self.summary, self.notes)


@in_phase(Phase.NULL)
def add_null_cubes(
    source: Cube,
    extrema: Extrema,
    background: Background,
    recipe: Recipe,
    params: NullCubeParameters,
    resources: Resources = Resources(),
) -> Extrema:
    """Add the extrema of source-free cubes to the null sample, and their valid voxels to its volume."""
    if not params.files:
        raise InputError("The null_cubes stage has no cube. Pass --null-cube FILE, or remove the stage.")
    seen = {_fingerprint(extrema.maxima): "the cube under test"}
    null = NullSample(extrema)
    for path in params.files:
        cube, same_sky = _load_like(source, path, recipe)
        found, region = extrema_of(cube, recipe, background if same_sky else None, resources)
        for peaks in (found.maxima, found.minima):
            if (mark := _fingerprint(peaks)) in seen:
                raise InputError(
                    f"The null cube {path} holds the same noise as {seen[mark]}, so it adds no independent "
                    "score. Give an independent cube, or draw some with --recipe blackbox."
                )
            seen[mark] = str(path)
        # Another field may have objects of its own, and only its sky is source-free.
        sky = np.ones_like(region.mask) if same_sky else region.mask
        signs = [found.minima, found.maxima] if params.signs == "both" else [found.minima]
        null.notes.extend(f"Null cube {path.name}: {note}" for note in cube.notes)
        null.add(found, signs, sky, f"the null cube {path.name}")
        null.samples[-1] = _on_grid(null.samples[-1], cube, source)
    return null.joined()


@in_phase(Phase.NULL)
def draw_null_cubes(
    source: Cube,
    extrema: Extrema,
    background: Background,
    noise: Noise,
    recipe: Recipe,
    params: BlackboxParameters | None = None,
    resources: Resources = Resources(),
    variance: Variance | None = None,
) -> Extrema:
    """Draw Gaussian cubes with the measured variance and correlation until n reaches the rule of thumb."""
    params = params or BlackboxParameters()
    wanted = rule_of_thumb(len(extrema.maxima), recipe["select"].params.alpha, params.detectable)
    most = min(params.max_scores, (resources.max_memory or math.inf) / 2 / _BYTES_PER_SCORE)
    if wanted > most:
        raise InputError(
            f"The blackbox would need {wanted:,} null scores, and blackbox.max_scores and --max-memory allow "
            f"{most:,.0f}. Raise --alpha, or pass "
            f"--set blackbox.detectable={math.ceil(params.detectable * wanted / most)}."
        )

    def draw(number: int) -> Cube:
        unit = UnitNoise(noise.correlation, [params.seed, _DRAWS_STREAM, number])

        def replace_flux(start: int, flux: Floats, weight: Floats) -> None:
            # Where the weight is zero, the flux already is.
            np.divide(unit.read(start, flux.shape), np.sqrt(weight), out=flux, where=weight > 0)

        return noise.apply(variance.apply(source) if variance else source).then(replace_flux)

    samples: list[Peaks] = []
    volume = 0
    while len(extrema.minima) + sum(map(len, samples)) < wanted:
        found, _ = extrema_of(draw(len(samples)), recipe, background, resources)
        samples.append(Peaks.concatenate([found.minima, found.maxima]))
        volume += 2 * found.test_volume
        if not len(samples[-1]):
            raise InputError("A drawn noise cube has no extremum: the cube is too small. Use another recipe.")
    ratio, mismatch = _compare(extrema.minima.score, samples, "the drawn noise")
    assumption = (
        "The null sample is mostly simulated. The stated FDR assumes that what is not a line in this cube "
        "is Gaussian noise, so a residual of the sky or of a continuum can be listed. Look at each line in "
        "the report, or use the default recipe, which allows for residuals of both signs."
    )
    summary: Summary = {"draws": len(samples), "tail_ratio": ratio}
    return _enlarged(extrema, samples, volume, summary, [assumption, *mismatch] if samples else [])


def extrema_of(
    cube: Cube,
    recipe: Recipe,
    background: Background | None,
    resources: Resources,
    exposures: Exposures | None = None,
) -> tuple[Extrema, Background]:
    """Both signs over the whole field, scored as the maxima under test were. ``exposures`` are its own."""
    steps = list(scoring_steps(recipe.steps))
    for index, step in enumerate(steps):
        if getattr(step.params, "segmap", None):  # it is on the grid of the cube under test
            steps[index] = replace(step, params=step.params.model_copy(update={"segmap": None}))
    given: Products = {"exposures": exposures or Exposures()}
    given |= {} if background is None else {"background": background}
    products = run_stages(cube, replace(recipe, steps=tuple(steps)), resources, given=given)
    if products["extrema"].null_volume > products["extrema"].test_volume:
        raise InputError(
            "A plug-in enlarges the null sample, and would do so again for each null cube. "
            "Declare it with @in_phase(Phase.NULL)."
        )
    return products["extrema"], (products | given)["background"]


def _load_like(source: Cube, path: Path, recipe: Recipe) -> tuple[Cube, bool]:
    """A null cube with the FSF of ``source``, so that it meets the same filter; and if it has its sky."""
    load = load_for_others(recipe, header_fsf=False, fwhm=float(np.median(source.fsf.fwhm)))
    cube = load_source(path, replace(recipe, load=load))
    sampling = [(each.pixel_scale, each.channel_width) for each in (cube, source)]
    if not np.allclose(sampling[0], sampling[1], rtol=_SAME_SAMPLING):
        theirs, ours = (f"{pixel:.3g}″ × {channel:.3g} Å" for pixel, channel in sampling)
        raise InputError(
            f"The null cube {path} has voxels of {theirs}, and the cube under test of {ours}, so their noise "
            "is not alike. Give a null cube that was reduced the same way."
        )
    same_sky = cube.shape[1:] == source.shape[1:] and _aligned(cube, source)
    channels = _nearest_channels(cube, source)
    fwhm, beta = source.fsf.fwhm[:, channels], source.fsf.beta[:, channels]
    if not same_sky:
        fsf = FSF(np.median(fwhm, 0, keepdims=True), np.median(beta, 0, keepdims=True), source.fsf.origin)
        return replace(cube, fsf=fsf), False
    cube = replace(cube, fsf=replace(source.fsf, fwhm=fwhm, beta=beta))
    return load_cube(cube, LoadParameters(mask=recipe.load.mask)), True


def _aligned(cube: Cube, source: Cube) -> bool:
    if cube.wcs is None or source.wcs is None:
        return True
    corners = [0, source.shape[2]], [0, source.shape[1]]
    first, second = (sky_position(each.wcs, *corners) for each in (cube, source))
    return np.allclose(first, second, rtol=0, atol=source.pixel_scale / 3600)


def _nearest_channels(cube: Cube, source: Cube) -> np.ndarray:
    channels = np.rint((cube.wavelength - source.wavelength[0]) / source.channel_width)
    return channels.clip(0, source.shape[0] - 1).astype(np.int16)


def _on_grid(peaks: Peaks, cube: Cube, source: Cube) -> Peaks:
    """Fold a larger field, since later stages look up null scores in the maps of the cube under test."""
    _, ny, nx = source.shape
    return replace(peaks, x=peaks.x % nx, y=peaks.y % ny, z=_nearest_channels(cube, source)[peaks.z])


def _fingerprint(peaks: Peaks) -> str:
    """The same for a cube, a copy and a rescaled copy: where its strongest extrema are."""
    best = peaks[np.argsort(peaks.score)[-_MARKING_PEAKS:]]
    return xxh3_128_hexdigest(np.sort([best.x, best.y, best.z]).tobytes())


def _compare(own: Floats, samples: list[Peaks], name: str) -> tuple[float, list[str]]:
    """How many times more often the cube's minima reach a new sample's tail, and a warning if need be."""
    from scipy.special import bdtr, bdtrc

    size = sum(map(len, samples))
    if not (size and len(own)):
        return 1.0, []
    new = np.concatenate([sample.score for sample in samples])
    ranks = sorted({max(1, round(min(count / len(own), 0.1) * size)) for count in _CHECKED_COUNTS})
    new.partition(size - ranks[-1])
    tail = np.sort(new[size - ranks[-1] :])
    share = len(own) / (len(own) + size)
    notes: list[str] = []
    for rank in ranks:
        seen, expected = int(np.count_nonzero(own > tail[-rank])), rank * len(own) / size
        ratio = seen / expected
        # If the two samples are alike, each of the highest scores belongs to either by chance.
        too_many = ratio > _TOLERATED_RATIO and bdtrc(seen - 1, seen + rank - 1, share) < _CHANCE
        too_few = ratio < 1 / _TOLERATED_RATIO and bdtr(seen, seen + rank, share) < _CHANCE
        if (too_many or too_few) and not notes:
            effect = (
                "The real FDR may be well above the stated one. Search again with the cube's own minima."
                if too_many
                else "The test is stricter than it need be, and may lose lines. Try without that sample."
            )
            notes.append(
                f"The cube's own minima disagree with {name}: {seen} of them score above {tail[-rank]:.1f}, "
                f"where it predicts {expected:.1f}. {effect}"
            )
    return round(ratio, 3), notes


def _enlarged(
    extrema: Extrema, samples: list[Peaks], volume: int, summary: Summary, notes: list[str]
) -> Extrema:
    minima, total = Peaks.concatenate([extrema.minima, *samples]), extrema.null_volume + volume
    counts = {"own_scores": len(extrema.minima), "own_volume": extrema.null_volume}
    summary = counts | summary | {"null_scores": len(minima), "null_volume": total}
    return replace(extrema, minima=minima, null_volume=total, summary=summary, notes=tuple(notes))
