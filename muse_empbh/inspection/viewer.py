"""A subject's spectrum, and its image at each line, from the cube as it was searched."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import correlate1d

from muse_empbh.cube.cutouts import Box, map_cutouts
from muse_empbh.cube.model import Floats
from muse_empbh.inspection.redshifts import Identification, predicted
from muse_empbh.inspection.subjects import Line, Subject
from muse_empbh.pipeline.runner import Products
from muse_empbh.report.stamps import stamp_spaxels
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.apertures import Apertures
from muse_empbh.stages._numerics.profiles import WHITE_NOISE, line_profile, mirror, variance_factor
from muse_empbh.stages._numerics.spectra import unpack
from muse_empbh.stages.line_table import fsf_spaxels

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
    """Where the redshift puts the line, even if it was detected beside that."""
    width: float
    """The FWHM of the weighting, in Å."""
    split: float
    line: Line | None
    """The subject's own line there, if it has one."""


class Stamp(NamedTuple):
    """A band's image, in units of its noise. It is NaN where nothing is shown."""

    image: Floats
    matched: Floats
    """The S/N of a source at each spaxel."""
    size: float
    """The FWHM of that source, in spaxels."""

    @property
    def snr(self) -> float:
        """That of a source at the centre."""
        return float(self.matched[len(self.matched) // 2, len(self.matched) // 2])


class Viewer:
    """Reads every subject's spectrum in one pass over the cube. The images are read as they are asked for."""

    def __init__(self, subjects: list[Subject], products: Products, resources: Resources) -> None:
        self.subjects, self.cube = subjects, products["cube"]
        self._products, self._resources = products, resources
        self.correlation = products["noise"].correlation if "noise" in products else WHITE_NOISE
        self._packed, self._knots = self._read_spectra([subject.lead for subject in subjects])

    def reach(self, index: int) -> int:
        """Spaxels to each side of a subject in its images."""
        return min(
            round(stamp_spaxels(self.cube) * math.sqrt(self.subjects[index].lead.size)), _LARGEST_REACH
        )

    def spectrum(self, index: int) -> Spectrum:
        """At a subject's strongest line."""
        return self._unpacked(self._packed[index], self._knots[index])

    def spectrum_at(self, y: int, x: int) -> Spectrum:
        """That of a point source anywhere, which takes a pass over the cube."""
        [packed], [knots] = self._read_spectra([Line(0, y, x, 0, 1.0)])
        return self._unpacked(packed, knots)

    def bands(self, index: int, choice: Identification | None, weak: bool = False) -> list[Band]:
        """The lines that were detected, and those that ``choice`` predicts: if asked, the ``weak`` too."""
        return self.bands_of(self.subjects[index], choice, weak)

    def bands_of(self, subject: Subject, choice: Identification | None, weak: bool) -> list[Band]:
        """A detected line is the predicted one only if that lies within its profile."""
        expected, wavelength = predicted(self.cube, choice) if choice else [], self.cube.wavelength
        found: dict[int, Line] = {}
        bands: list[Band] = []
        for line in subject.lines:
            apart = np.array(
                [abs(each.wavelength - wavelength[line.z]) - each.split / 2 for each in expected]
            )
            if apart.min(initial=np.inf) < (line.width + self.cube.channel_width) / 2:
                found.setdefault(int(apart.argmin()), line)
            elif all(abs(band.wavelength - wavelength[line.z]) > band.width for band in bands):
                bands.append(Band("", float(wavelength[line.z]), line.width, 0.0, line))
        for number, each in enumerate(expected):
            if own := found.get(number):
                bands.append(Band(each.name, each.wavelength, own.width, 0.0, own))
            elif each.strong or weak:
                width = min(subject.lead.width, _WIDEST_OTHER)
                bands.append(Band(each.name, each.wavelength, width, each.split, None))
        return sorted(bands, key=lambda band: band.wavelength)

    def stamps(self, index: int, bands: list[Band]) -> list[Stamp]:
        """The image in each band, centred on the subject's strongest line."""
        cube, lead, reach = self.cube, self.subjects[index].lead, self.reach(index)
        boxes, weightings = [], []
        for band in bands:
            centre = band.line.z if band.line else (band.wavelength - cube.wavelength[0]) / cube.channel_width
            half, width = band.split / 2 / cube.channel_width, self.channels(band.width)
            box = Box.around(round(centre), lead.y, lead.x, round(half) + len(line_profile(width)) - 1, reach)
            distance = np.abs(box.z + np.arange(box.shape[0]) - centre) - half
            boxes.append(box)
            weightings.append(np.exp2(-((2 * distance / width) ** 2)).astype(np.float32))

        def collapse(number: int, flux: Floats, weight: Floats) -> Stamp:
            taps = weightings[number]
            signal = np.tensordot(taps, flux * weight, 1)
            variance = np.tensordot(taps**2, weight, 1) * variance_factor(taps, self.correlation[0])
            size = lead.size * float(fsf_spaxels(cube, boxes[number].z + len(taps) // 2, lead.y, lead.x))
            image, matched = (
                np.where(variance > 0, self.smoothed(signal, variance, fwhm), np.float32("nan"))
                for fwhm in (_LIGHT_SMOOTHING * size, size)
            )
            return Stamp(image, matched, size)

        return map_cutouts(cube, boxes, collapse, self._resources)

    def channels(self, width: float) -> float:
        """A width in Å as channels, and at least two."""
        return max(width / self.cube.channel_width, 2)

    def smoothed(self, signal: np.ndarray, variance: np.ndarray, fwhm: float) -> Floats:
        """The S/N of a spectrum or an image under a Gaussian, given its flux over its variance."""
        taps = mirror(line_profile(fwhm))
        for axis, lags in enumerate(self.correlation[1:] if signal.ndim > 1 else self.correlation[:1]):
            signal = correlate1d(signal, taps, axis, mode="constant")
            variance = correlate1d(variance, taps**2 * variance_factor(taps, lags), axis, mode="constant")
        return (signal / np.sqrt(np.where(variance > 0, variance, np.inf))).astype(np.float32)

    def _read_spectra(self, places: list[Line]) -> tuple[NDArray[np.uint32], Floats]:
        """The spectrum at each place, as `unpack` reads it, and the knots of its continuum."""
        continuum = self._products.get("continuum")
        packed = np.empty((len(places), self.cube.shape[0]), np.uint32)
        knots = np.empty((len(places), len(continuum.centres) if continuum else 0), np.float32)
        _, y, x, _, sizes = map(np.array, zip(*places, strict=True))
        for size in np.unique(sizes):
            rows = np.flatnonzero(sizes == size)
            fsf = replace(self.cube.fsf, fwhm=size * self.cube.fsf.fwhm)
            apertures = Apertures(replace(self.cube, fsf=fsf), self.correlation)
            for row, own in zip(rows, apertures.spectra(y[rows], x[rows], self._resources), strict=True):
                packed[row] = own
            for column, (centre, image) in enumerate(_continuum_images(self._products)):
                knots[rows, column] = apertures.flux(image, centre, y[rows], x[rows])
        return packed, knots

    def _unpacked(self, packed: NDArray[np.uint32], knots: Floats) -> Spectrum:
        snr, precision = np.empty((2, len(packed)), np.float32)
        unpack(packed, snr, precision)
        error = np.reciprocal(np.where(precision > 0, precision, np.float32("nan")))
        continuum = np.zeros(len(packed), np.float32)
        if len(knots):
            continuum[:] = np.interp(np.arange(len(packed)), self._products["continuum"].centres, knots)
        return Spectrum(snr * error, error, continuum)


def _continuum_images(products: Products) -> Iterator[tuple[int, Floats]]:
    """The channel of each knot of the continuum, and its image above the level of the empty sky."""
    if continuum := products.get("continuum"):
        sky = products["background"].mask if "background" in products else False
        for centre, knot in zip(continuum.centres, continuum.knots, strict=True):
            valid = knot != 0
            yield int(centre), knot - valid * (np.median(knot[valid & sky]) if np.any(valid & sky) else 0)
