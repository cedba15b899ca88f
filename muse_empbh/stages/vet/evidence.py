"""The stage ``evidence``: the peaks of both signs are grouped into sources, and scored by their spectra.

The continuum helps to choose a redshift, but stays out of the score, because the null sample has none.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh._blas import blas_threads
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
from muse_empbh.stages._model.broad import BroadLines
from muse_empbh.stages._model.continuum_odds import BAND
from muse_empbh.stages._model.grouping import FLOOR, Grouper, Seeds
from muse_empbh.stages._model.identities import identities_of, members_of
from muse_empbh.stages._model.line_shapes import MARGIN
from muse_empbh.stages._model.posterior import Model
from muse_empbh.stages._model.priors import Axis, load_types
from muse_empbh.stages._numerics.apertures import APERTURE, Apertures
from muse_empbh.stages._numerics.blanking import blanked
from muse_empbh.stages._numerics.profiles import (
    FWHM_PER_SIGMA,
    WHITE_NOISE,
    line_profile,
    mirror,
    variance_factor,
)
from muse_empbh.stages._numerics.scale import Scale, scale_of_noise, strong_rows
from muse_empbh.stages._numerics.spectra import BYTES_PER_CHANNEL, unpack
from muse_empbh.stages.line_table import fsf_spaxels
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import (
    Background,
    Continuum,
    Extrema,
    Noise,
    Peaks,
    Samples,
    Summary,
)

_FEWEST = 300
"""Peaks that are weighed even under the floor, since in a small cube the threshold may fall below it."""
_USUAL_LINE = 4.0
"""Channels: the FWHM at which the correlation of the noise along the spectrum is allowed for."""
_SPECTRA_BYTES = (250e6, 2500)
"""What the spectra of one pass may take: at least, and for each spaxel. That is twice the usual need."""


class EvidenceParameters(Parameters):
    """Parameters of the sources' evidence."""

    floor: float = Field(
        FLOOR, description="A source needs one peak above this S/N. Keep it no lower than the veto's floor."
    )
    lsf_fwhm: float | None = Field(
        None,
        gt=0,
        le=1000,
        description="FWHM of the line-spread function in Å. By default it is the instrument's.",
    )
    types: Path | None = Field(
        None, description="An edited copy of data/galaxy_types.ecsv, with other priors."
    )


@in_phase(Phase.VET)
def weigh_sources(
    cube: Cube,
    extrema: Extrema,
    continuum: Continuum | None = None,
    background: Background | None = None,
    noise: Noise | None = None,
    params: EvidenceParameters = EvidenceParameters(),
    resources: Resources = Resources(),
) -> Extrema:
    """Find which peaks are lines of one source, with that source's redshift and score.

    Parameters
    ----------
    cube : Cube
        The corrected cube that was searched. It is read once.
    extrema : Extrema
        After the vetoes.
    continuum : Continuum, optional
        It helps to tell the redshifts apart. It never enters a score, since the null sample has none.
    background : Background, optional
        A bright source claims the lines on its continuum object.
    noise : Noise, optional
        It gives the correlation of the voxels. Without it they are taken as independent.
    params : EvidenceParameters, optional
        The stage's parameters.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    Extrema
        The same peaks and scores, with ``source_score`` for both signs, ``members`` and ``identities``.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> from muse_empbh.pipeline import load_recipe, run_stages
    >>> made = run_stages(example_path("abell478"), load_recipe(), until="veto")
    >>> galaxy = weigh_sources(made["cube"], made["extrema"], made["continuum"]).identities.sources[0]
    >>> print(f"{galaxy['Z'][0]:.3f}, {galaxy['PROBABILITY'][0]:.1f}")
    0.086, 1.0
    """
    sides = extrema.maxima, extrema.minima
    scale = scale_of_noise(sides)
    rows = strong_rows(sides, scale, params.floor, _FEWEST)
    rows = [own[side[own].ranking()] for side, own in zip(sides, rows, strict=True)]
    strong = [side[own] for side, own in zip(sides, rows, strict=True)]
    weighed = _weigh(cube, strong, extrema, continuum, background, noise, params, resources)

    scored, summary = [], Summary()
    for name, side, own, (snr, found) in zip(("maxima", "minima"), sides, rows, weighed, strict=True):
        leads, score = found.lead == np.arange(len(own)), side.score.copy()
        # A wider template has fewer independent places in which noise can peak.
        area = (side[own].shapes(extrema.templates)[1] / APERTURE) ** 2
        whole = np.sqrt(np.maximum(snr**2 + 2 * (found.support + np.log(area)), 0))
        score[own] = np.where(leads, scale.zero + scale.slope * whole, np.nan)
        scored.append(replace(side, source_score=score))
        summary |= {f"strong_{name}": len(own), f"sources_of_{name}": int(leads.sum())}
    members = [members_of(side[own], one.found) for side, own, one in zip(scored, rows, weighed, strict=True)]
    return replace(
        extrema,
        maxima=scored[0],
        minima=scored[1],
        members=replace(members[0], of_minima=members[1]),
        identities=identities_of(cube, strong[0], weighed[0].found),
        summary=summary,
        notes=_outside_the_priors(cube, *weighed[0].found.model.priors.covered),
    )


def _outside_the_priors(cube: Cube, low: float, high: float) -> tuple[str, ...]:
    if low < cube.wavelength[0] and cube.wavelength[-1] < high:
        return ()
    return (
        f"The priors of the redshifts were made for {low:.0f} to {high:.0f} Å, so a source whose strongest "
        "line lies outside that range gets no redshift. For priors of your own, set evidence.types.",
    )


class _Weighed(NamedTuple):
    snr: NDArray[np.float64]
    found: Grouper


def _weigh(
    cube: Cube,
    strong: Sequence[Peaks],
    extrema: Extrema,
    continuum: Continuum | None,
    background: Background | None,
    noise: Noise | None,
    params: EvidenceParameters,
    resources: Resources,
) -> list[_Weighed]:
    """``strong`` holds maxima and minima, each from the strongest down."""
    correlation = WHITE_NOISE if noise is None else noise.correlation
    if extrema.sightings:  # what was dropped must not lend a second line to a noise peak
        cube = blanked(cube, Peaks.of(extrema.sightings.dropped), extrema.templates)
    scale, apertures = scale_of_noise((extrema.maxima, extrema.minima)), Apertures(cube, correlation)
    axis, types = Axis.of(cube, params.lsf_fwhm), load_types(params.types)
    model, quasars = Model.of(axis, types), types[types["TYPE"] == "QUASAR"]
    broad = BroadLines(axis, quasars) if len(quasars) else None
    spread = _spread(cube, extrema, scale, correlation)
    centres = continuum.centres if continuum else np.zeros(1)

    both = _knots(Peaks.concatenate(strong), apertures, continuum, background, resources)
    knots = [sign * own for sign, own in zip((1, -1), np.split(both, [len(strong[0])]), strict=True)]
    seeds = [
        _seeds(
            cube,
            peaks,
            extrema,
            background,
            scale,
            params.floor,
            _bands(peaks, own, centres) * (1 if continuum else np.nan),
        )
        for peaks, own in zip(strong, knots, strict=True)
    ]
    groupers = [Grouper(model, side, broad) for side in seeds]
    by_spaxel = extrema.calibration.by_spaxel if extrema.calibration else None
    to_bins = np.array(
        [np.interp(broad.centres if broad else [0], centres, knot) for knot in np.eye(len(centres))]
    )

    def find(side: int, first: int, batches: Iterable[np.ndarray]) -> None:
        for packed in batches:
            rows = slice(first, first + len(packed))
            divisor = (
                1
                if by_spaxel is None
                else by_spaxel[:, strong[side].y[rows], strong[side].x[rows]].mean(axis=0)[:, None]
            )
            signal, weight = _signal_and_weight(packed, 1 - 2 * side, spread * divisor)
            groupers[side].add(first, signal, weight, (knots[side][rows] @ to_bins).astype(np.float32))
            first += len(packed)

    def one_pass(first: int, count: int) -> None:
        """A seed depends on the stronger ones, so each sign has one thread."""
        places = [np.array([side.y, side.x], np.intp)[:, first : first + count] for side in strong]
        (y, x), maxima = np.hstack(places), places[0].shape[1]
        spectra, sides = apertures.spectra(y, x, resources), (range(maxima), range(maxima, len(y)))
        resources.map(lambda side: find(side, first, spectra.batches(sides[side])), (0, 1))

    with blas_threads(1):  # a threaded product adds up in another order
        for first in range(0, max(map(len, strong)), per_pass := _seeds_per_pass(cube)):
            one_pass(first, per_pass)
    for grouper in groupers:
        grouper.doubt_coincidences()
    return [_Weighed(side.snr, grouper) for side, grouper in zip(seeds, groupers, strict=True)]


def _signal_and_weight(packed: np.ndarray, sign: int, spread: Floats) -> Floats:
    """Each channel's flux over its variance, and its inverse variance, with a margin at each end."""
    both = np.zeros((2, len(packed), packed.shape[1] + 2 * MARGIN), np.float32)
    snr, precision = both[:, :, MARGIN:-MARGIN]
    unpack(packed, snr, precision)
    inverse = precision / spread**2
    snr *= sign * inverse
    precision *= inverse
    return both


def _knots(
    peaks: Peaks,
    apertures: Apertures,
    continuum: Continuum | None,
    background: Background | None,
    resources: Resources,
) -> Floats:
    """(peaks, knots): the fitted continuum above the sky, as the flux of a point source at each peak."""
    if continuum is None:
        return np.zeros((len(peaks), 1), np.float32)

    def above_sky(b: int) -> Floats:
        knot = continuum.knots[b]
        sky = knot[::3, ::3][background.mask[::3, ::3]] if background else knot[:0, 0]
        level = np.median(sky[sky != 0]) if sky.any() else 0
        return apertures.flux((knot - level) * (knot != 0), int(continuum.centres[b]), peaks.y, peaks.x)

    return np.column_stack(resources.map(above_sky, range(len(continuum.knots))))


def _bands(peaks: Peaks, knots: Floats, centres: NDArray[np.float64]) -> Floats:
    """(peaks, 2): the mean of the knots in the band on each side of each peak, or NaN if it has none."""
    distance = (
        np.array([-1, 1], np.float32)[:, None] * (centres - peaks.z[:, None]).astype(np.float32)[:, None]
    )
    inside = (distance >= BAND[0]) & (distance <= BAND[1])
    counts = inside.sum(axis=2, dtype=np.float32)
    return (inside * knots[:, None]).sum(axis=2) / np.where(counts > 0, counts, np.float32(np.nan))


def _seeds(
    cube: Cube,
    peaks: Peaks,
    extrema: Samples,
    background: Background | None,
    scale: Scale,
    floor: float,
    bands: Floats,
) -> Seeds:
    z, y, x = peaks.z, peaks.y, peaks.x
    snr = (peaks.score.astype(float) - scale.zero) / scale.slope
    (width, size) = peaks.shapes(extrema.templates)
    segment = background.segmentation[y, x] if background else np.zeros(len(x), np.int32)
    places = x.astype(float), y.astype(float), z.astype(np.intp)
    sigma = width / cube.channel_width / FWHM_PER_SIGMA
    return Seeds(snr, snr >= floor, *places, size * fsf_spaxels(cube, z, y, x), segment, sigma, bands)


def _spread(cube: Cube, extrema: Extrema, scale: Scale, correlation: NDArray[np.float64]) -> Floats:
    spread = extrema.calibration.by_channel.mean(axis=0) if extrema.calibration else np.ones(cube.shape[0])
    if not 0.5 < np.median(spread) < 2 or scale != Scale():  # the level is then that of another score
        spread = spread / np.median(spread)
    along = variance_factor(mirror(line_profile(_USUAL_LINE)), correlation[0])
    return (spread * math.sqrt(along)).astype(np.float32)


def _seeds_per_pass(cube: Cube) -> int:
    """Of each sign."""
    nz, ny, nx = cube.shape
    return int(max(_SPECTRA_BYTES[0], _SPECTRA_BYTES[1] * ny * nx) / (2 * BYTES_PER_CHANNEL * nz))
