"""The stage ``evidence``: its parameters, and the function that a recipe runs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from pydantic import Field

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.parameters import Parameters
from muse_empbh.resources import Resources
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
from muse_empbh.stages._numerics.spectra import BYTES_PER_CHANNEL
from muse_empbh.stages.line_table import fsf_spaxels
from muse_empbh.stages.phases import Phase, in_phase
from muse_empbh.stages.products import (
    Background,
    Continuum,
    Extrema,
    Identities,
    Members,
    Noise,
    Peaks,
    Summary,
)
from muse_empbh.stages.rest_lines import air_to_vacuum, vacuum_to_air
from muse_empbh.stages.vet.evidence.companions import Axis
from muse_empbh.stages.vet.evidence.continuum import BAND
from muse_empbh.stages.vet.evidence.grouping import Found, Seeds, find_sources, nothing_found
from muse_empbh.stages.vet.evidence.priors import Priors, load_priors
from muse_empbh.stages.vet.evidence.shapes import make_shapes
from muse_empbh.stages.vet.evidence.weighing import Model, Room

_MUSE_LSF = (5.866e-8, -9.187e-4, 6.040)
"""The FWHM of MUSE's line-spread function in Å, as a polynomial in wavelength (Bacon et al. 2017)."""
_REACH, _REACH_PER_DECADE, _FAINT = 1.2, 1.5, 5.0
"""FWHM of the FSF within which a peak's light may make others; its rise with each factor of ten in S/N; and
the S/N at which that starts. They follow the wings of a Moffat."""
_FEWEST = 300
"""Peaks that are weighed even under the floor, since in a small cube the threshold may fall below it."""
_USUAL_LINE = 4.0
"""Channels: the FWHM at which the correlation of the noise along the spectrum is allowed for."""
_SPECTRA_BYTES = (250e6, 2500)
"""What the spectra of one pass may take: at least, and for each spaxel. That is twice the usual need."""


class EvidenceParameters(Parameters):
    """Parameters of the sources' evidence."""

    floor: float = Field(
        4.3, description="A source needs one peak above this S/N. Keep it no lower than the veto's floor."
    )
    lsf_fwhm: float | None = Field(
        None, gt=0, le=100, description="Of the line-spread function in Å. By default MUSE's, or 2 channels."
    )
    types: Path | None = Field(None, description="An edited copy of data/galaxy_types.ecsv: other priors.")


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
    weighed = _weigh(cube, strong, (1, -1), extrema, continuum, background, noise, params, resources)

    scored, summary = [], Summary()
    for name, side, own, (snr, found, _) in zip(("maxima", "minima"), sides, rows, weighed, strict=True):
        leads, score = found.lead == np.arange(len(own)), side.score.copy()
        # A wider template has fewer independent places in which noise can peak.
        area = (side[own].shapes(extrema.templates)[1] / APERTURE) ** 2
        whole = np.sqrt(np.maximum(snr**2 + 2 * (found.support + np.log(area)), 0))
        score[own] = np.where(leads, scale.zero + scale.slope * whole, np.nan)
        scored.append(replace(side, source_score=score))
        summary |= {f"strong_{name}": len(own), f"sources_of_{name}": int(leads.sum())}
    return replace(
        extrema,
        maxima=scored[0],
        minima=scored[1],
        members=_members(scored[0][rows[0]], weighed[0].found),
        identities=weighed[0].identities,
        summary=summary,
        notes=(),
    )


def weigh_as_peaks(
    cube: Cube,
    sides: Sequence[Peaks],
    extrema: Extrema,
    continuum: Continuum | None,
    background: Background | None,
    noise: Noise | None,
    params: EvidenceParameters,
    resources: Resources,
) -> list[tuple[Members, Identities]]:
    """The lines and redshifts of some maxima, and of some minima as if they were peaks on their continuum.

    The stage negates a minimum's continuum, to stay odd, and its redshifts would betray that.
    """
    strong = [side[side.ranking()] for side in sides]
    weighed = _weigh(cube, strong, (1, 1), extrema, continuum, background, noise, params, resources)
    return [(_members(peaks, one.found), one.identities) for peaks, one in zip(strong, weighed, strict=True)]


class _Weighed(NamedTuple):
    snr: NDArray[np.float64]
    found: Found
    identities: Identities


def _weigh(
    cube: Cube,
    strong: Sequence[Peaks],
    continuum_signs: tuple[int, int],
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
    axis = _axis(cube, params.lsf_fwhm)
    names, priors = load_priors(axis.log_wavelength, params.types)
    model = Model(priors, make_shapes(priors, *axis), axis)

    both = _bands(Peaks.concatenate(strong), apertures, continuum, background, resources)
    bands = np.split(both, [len(strong[0])])
    seeds = [
        _seeds(cube, peaks, extrema, background, scale, params.floor, sign * band)
        for peaks, band, sign in zip(strong, bands, continuum_signs, strict=True)
    ]
    spread = _spread(cube, extrema, scale, correlation)
    found = _search(model, seeds, spread, apertures, _seeds_per_pass(cube), resources)
    return [
        _Weighed(seed.snr, outcome, _identities(cube, peaks, outcome, names, priors))
        for peaks, seed, outcome in zip(strong, seeds, found, strict=True)
    ]


def _search(
    model: Model,
    seeds: list[Seeds],
    spread: Floats,
    apertures: Apertures,
    per_pass: int,
    resources: Resources,
) -> list[Found]:
    """The sources of each sign. A seed depends on the stronger ones, so each sign has one thread."""
    found = [nothing_found(len(side.z), len(model.priors.log_rest)) for side in seeds]

    def find(side: int, first: int, batches: Iterable[np.ndarray]) -> None:
        room = Room.for_priors(model.priors)
        for packed in batches:
            find_sources(model, seeds[side], first, packed, 1 - 2 * side, spread, found[side], room)
            first += len(packed)

    def one_pass(first: int) -> None:
        places = [np.array([side.y, side.x], np.intp)[:, first : first + per_pass] for side in seeds]
        (y, x), maxima = np.hstack(places), places[0].shape[1]
        spectra, sides = apertures.spectra(y, x, resources), (range(maxima), range(maxima, len(y)))
        resources.map(lambda side: find(side, first, spectra.batches(sides[side])), (0, 1))

    for first in range(0, max(len(side.z) for side in seeds), per_pass):
        one_pass(first)
    return found


def _members(strong: Peaks, found: Found) -> Members:
    joined = np.flatnonzero(np.bincount(found.lead, minlength=1)[found.lead] > 1)
    return Members(strong[joined], strong[found.lead[joined]])


def _axis(cube: Cube, lsf_fwhm: float | None) -> Axis:
    muse = np.maximum(np.polyval(_MUSE_LSF, cube.wavelength.clip(4650, 9350)), 2 * cube.channel_width)
    lsf = np.full_like(muse, lsf_fwhm) if lsf_fwhm else muse
    vacuum = air_to_vacuum(cube.wavelength) if cube.air else cube.wavelength
    sigma = np.maximum(lsf / cube.channel_width / FWHM_PER_SIGMA, 0.5)
    return Axis(np.log(vacuum), cube.channel_width / cube.wavelength, sigma)


def _bands(
    peaks: Peaks,
    apertures: Apertures,
    continuum: Continuum | None,
    background: Background | None,
    resources: Resources,
) -> Floats:
    """The fitted continuum above the sky, in the band on each side of each peak."""
    knots, centres = (continuum.knots, continuum.centres) if continuum else ((), ())

    def in_bands(b: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
        distance, knot = np.outer([-1, 1], centres[b] - peaks.z), knots[b]
        side, rows = np.nonzero((distance >= BAND[0]) & (distance <= BAND[1]))
        sky = knot[::3, ::3][background.mask[::3, ::3]] if background else knot[:0, 0]
        level = np.median(sky[sky != 0]) if sky.any() else 0
        return (
            rows,
            side,
            apertures.flux((knot - level) * (knot != 0), int(centres[b]), peaks.y[rows], peaks.x[rows]),
        )

    sums, counts = np.zeros((2, len(peaks), 2))
    for rows, side, flux in resources.map(in_bands, range(len(knots))):
        sums[rows, side] += flux
        counts[rows, side] += 1
    return (sums / np.where(counts > 0, counts, np.nan)).astype(np.float32)


def _seeds(
    cube: Cube,
    peaks: Peaks,
    extrema: Extrema,
    background: Background | None,
    scale: Scale,
    floor: float,
    bands: Floats,
) -> Seeds:
    z, y, x = peaks.z, peaks.y, peaks.x
    snr = (peaks.score.astype(float) - scale.zero) / scale.slope
    fwhm = fsf_spaxels(cube, z, y, x)
    reach = fwhm * (_REACH + _REACH_PER_DECADE * np.log10(np.maximum(snr / _FAINT, 1)))
    width, size = peaks.shapes(extrema.templates)
    sigma, size = width / cube.channel_width / FWHM_PER_SIGMA, fwhm * size
    segment = background.segmentation[y, x] if background else np.zeros(len(x))
    divisor = extrema.calibration.by_spaxel[:, y, x].mean(axis=0) if extrema.calibration else np.ones(len(x))
    places = x.astype(float), y.astype(float), z.astype(np.intp)
    return Seeds(
        snr, snr >= floor, *places, size, reach, segment.astype(np.int32), sigma, divisor.astype(float), bands
    )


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


def _identities(cube: Cube, peaks: Peaks, found: Found, names: list[str], priors: Priors) -> Identities:
    known = np.flatnonzero(found.line[:, 0] >= 0)
    leads, options, stretch = peaks[known], found.line[known], found.stretch[known]
    sources = {
        "X_PIX": leads.x,
        "Y_PIX": leads.y,
        "Z_PIX": leads.z,
        "Z": np.expm1(stretch),
        "PROBABILITY": found.probability[known],
        "LINE": np.array([*names, ""])[options],
    }
    row, line = np.nonzero(np.isfinite(found.fluxes[known, :, 0]))
    systemic = stretch[row, 0] - priors.shift[options[row, 0]]
    vacuum = np.exp(priors.log_rest[line] + priors.shift[line] + systemic)
    flux, error = found.fluxes[known[row], line].T * np.float32(cube.channel_width)
    lines = {
        "ROW": row.astype(np.int32),
        "LINE": np.array(names)[line],
        "LBDA_OBS": vacuum_to_air(vacuum) if cube.air else vacuum,
        "FLUX": flux,
        "FLUX_ERR": error,
    }
    return Identities(Table(sources), Table(lines))
