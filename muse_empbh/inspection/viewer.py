"""A subject's spectrum, and its image at each line, from the cube as it was searched."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from muse_empbh.cube.cutouts import Box
from muse_empbh.cube.model import Floats
from muse_empbh.inspection.hiding import foreign
from muse_empbh.inspection.redshifts import Identification, predicted
from muse_empbh.inspection.subjects import Line, Subject
from muse_empbh.inspection.voxels import Voxels
from muse_empbh.pipeline.runner import Products
from muse_empbh.report.stamps import stamp_spaxels
from muse_empbh.resources import Resources
from muse_empbh.stages._model.grouping import SAME_LINE
from muse_empbh.stages._numerics.apertures import Apertures
from muse_empbh.stages._numerics.profiles import WHITE_NOISE, line_profile, mirror, variance_factor
from muse_empbh.stages._numerics.spectra import unpack
from muse_empbh.stages.line_table import fsf_spaxels

_FEATURE_WIDTHS = (3.0, 9.0)
"""Channels: the FWHM at which a blind spectrum is searched for what to hide."""
_WIDEST_OTHER = 5.6
"""Å: the most that a line which was not detected takes over of the strongest one's width."""
_LIGHT_SMOOTHING = 0.55
"""Of the source's FWHM. An image that is smoothed by all of it hides the shape of an artefact."""
_LARGEST_REACH = 80
"""Spaxels to each side of a nebula."""


class Spectrum(NamedTuple):
    """That of a source of the subject's size, by channel. The first two are NaN where nothing is shown."""

    flux: Floats
    """Without the continuum."""
    error: Floats
    continuum: Floats


class Band(NamedTuple):
    """Where an image is taken."""

    name: str
    """Empty for a detected line that the redshift does not explain."""
    wavelength: float
    width: float
    """The FWHM of the weighting, in Å."""
    split: float
    line: Line | None
    """The subject's own line there, if it has one."""


class Stamp(NamedTuple):
    """A band's image, in units of its noise, and the S/N of a source at its centre. NaN where not shown."""

    image: Floats
    snr: float


class Viewer:
    """Reads every subject's spectrum in one pass over the cube. The images are read as they are asked for."""

    def __init__(
        self, subjects: list[Subject], products: Products, blind: bool, resources: Resources
    ) -> None:
        self._subjects, self._blind, self._voxels = subjects, blind, Voxels(products["cube"], resources)
        self._cube, self._continuum = self._voxels.cube, products.get("continuum")
        self.correlation = products["noise"].correlation if "noise" in products else WHITE_NOISE
        knots = len(self._continuum.centres) if self._continuum else 0
        self._packed = np.empty((len(subjects), self._cube.shape[0]), np.uint32)
        self._knots = np.empty((len(subjects), knots), np.float32)
        _, y, x, _, sizes = map(np.array, zip(*(subject.lead for subject in subjects), strict=True))
        for size in np.unique(sizes):
            rows = np.flatnonzero(sizes == size)
            fsf = replace(self._cube.fsf, fwhm=size * self._cube.fsf.fwhm)
            apertures = Apertures(replace(self._cube, fsf=fsf), self.correlation)
            for row, packed in zip(rows, apertures.spectra(y[rows], x[rows], resources), strict=True):
                self._packed[row] = packed
            for column, (centre, image) in enumerate(_continuum_images(products)):
                self._knots[rows, column] = apertures.flux(image, centre, y[rows], x[rows])

    def reach(self, index: int) -> int:
        """Spaxels to each side of a subject in its images."""
        return min(
            round(stamp_spaxels(self._cube) * math.sqrt(self._subjects[index].lead.size)), _LARGEST_REACH
        )

    def spectrum(self, index: int) -> Spectrum:
        """A decoy's is mirrored about its continuum."""
        subject, channels = self._subjects[index], np.arange(self._cube.shape[0])
        snr, precision = np.empty((2, len(channels)), np.float32)
        unpack(self._packed[index], snr, precision)
        snr, shown = _signed(snr, subject.sign), precision > 0
        if self._blind:
            own = np.any(
                [np.abs(channels - line.z) <= self._channels(line.width) for line in subject.lines], 0
            )
            for width in _FEATURE_WIDTHS:
                shown &= ~foreign(self._smoothed(snr * precision, precision**2, width), own, round(width / 2))
        error = np.reciprocal(np.where(shown, precision, np.float32("nan")))
        continuum = np.zeros(len(channels), np.float32)
        if self._continuum:
            continuum[:] = np.interp(channels, self._continuum.centres, self._knots[index])
        return Spectrum(np.where(shown, snr * error, np.float32("nan")), error, continuum)

    def bands(self, index: int, choice: Identification | None, weak: bool = False) -> list[Band]:
        """The lines that were detected, and those that ``choice`` predicts: if asked, the ``weak`` too."""
        subject, wavelength = self._subjects[index], self._cube.wavelength
        expected = predicted(self._cube, choice) if choice else []
        found: dict[int, Line] = {}
        bands: list[Band] = []
        for line in subject.lines:
            apart = np.abs([each.wavelength / wavelength[line.z] - 1 for each in expected])
            if apart.min(initial=np.inf) < SAME_LINE:
                found.setdefault(int(apart.argmin()), line)
            elif all(abs(band.wavelength - wavelength[line.z]) > band.width for band in bands):
                bands.append(Band("", float(wavelength[line.z]), line.width, 0.0, line))
        for number, each in enumerate(expected):
            if own := found.get(number):
                bands.append(Band(each.name, float(wavelength[own.z]), own.width, 0.0, own))
            elif each.strong or weak:
                bands.append(
                    Band(each.name, each.wavelength, min(subject.lead.width, _WIDEST_OTHER), each.split, None)
                )
        return sorted(bands, key=lambda band: band.wavelength)

    def stamps(self, index: int, bands: list[Band]) -> list[Stamp]:
        """The image in each band, centred on the subject's strongest line. A decoy's are negated."""
        return [self._stamp(self._subjects[index], self.reach(index), band) for band in bands]

    def _stamp(self, subject: Subject, reach: int, band: Band) -> Stamp:
        cube, lead = self._cube, subject.lead
        centre = (band.wavelength - cube.wavelength[0]) / cube.channel_width
        half, width = band.split / 2 / cube.channel_width, self._channels(band.width)
        box = Box.around(round(centre), lead.y, lead.x, round(half) + len(line_profile(width)) - 1, reach)
        distance = np.abs(box.z + np.arange(box.shape[0]) - centre) - half
        taps = np.exp2(-((2 * distance / width) ** 2)).astype(np.float32)

        flux, weight = self._voxels.box(box)
        signal = _signed(np.tensordot(taps, flux * weight, 1), subject.sign)
        variance = np.tensordot(taps**2, weight, 1) * variance_factor(taps, self.correlation[0])
        size = lead.size * float(fsf_spaxels(cube, round(centre), lead.y, lead.x))
        matched, shown = self._smoothed(signal, variance, size), variance > 0
        if self._blind:
            own = np.zeros(shown.shape, bool)
            if band.line:
                v, u = np.indices(shown.shape) - reach
                own = np.hypot(v + lead.y - band.line.y, u + lead.x - band.line.x) <= size
            shown &= ~foreign(matched, own, math.ceil(size / 2))
        image = np.where(shown, self._smoothed(signal, variance, _LIGHT_SMOOTHING * size), np.float32("nan"))
        return Stamp(image, float(matched[reach, reach]) if shown[reach, reach] else math.nan)

    def _channels(self, width: float) -> float:
        return max(width / self._cube.channel_width, 2)

    def _smoothed(self, signal: np.ndarray, variance: np.ndarray, fwhm: float) -> Floats:
        """The S/N of a spectrum or an image under a Gaussian, given its flux over its variance."""
        taps = mirror(line_profile(fwhm))
        for axis, lags in enumerate(self.correlation[1:] if signal.ndim > 1 else self.correlation[:1]):
            signal = correlate1d(signal, taps, axis, mode="constant")
            variance = correlate1d(variance, taps**2 * variance_factor(taps, lags), axis, mode="constant")
        return (signal / np.sqrt(np.where(variance > 0, variance, np.inf))).astype(np.float32)


def _continuum_images(products: Products) -> Iterator[tuple[int, Floats]]:
    """The channel of each knot of the continuum, and its image above the level of the empty sky."""
    if continuum := products.get("continuum"):
        sky = products["background"].mask if "background" in products else False
        for centre, knot in zip(continuum.centres, continuum.knots, strict=True):
            valid = knot != 0
            yield int(centre), knot - valid * (np.median(knot[valid & sky]) if np.any(valid & sky) else 0)


def _signed(values: Floats, sign: int) -> Floats:
    """Adding zero turns -0 into 0, whose bits would otherwise mark a decoy."""
    return np.float32(sign) * values + np.float32(0)
