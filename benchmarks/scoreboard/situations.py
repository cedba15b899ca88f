"""The fixed list of situations. Add to it, but do not change a row: earlier figures would stop comparing."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from astropy.table import Table

from benchmarks.scoreboard import troubles
from benchmarks.scoreboard.fields import Field, Truth
from muse_empbh.cube import example_path, load_cube
from muse_empbh.simulate import random_lines, simulate

_SMALL, _LARGE, _MIDDLE = (1000, 60, 60), (3681, 80, 80), (3681, 56, 56)
_MUSE_RANGE, _CHANNEL = (4750, 9350), 1.25
_REDUCTIONS = [
    noise | stat
    for stat in ({}, {"exposures": 3}, {"noisy_stat": True}, {"exposures": 12})
    for noise in ({}, {"counts": 30})
]
"""Gaussian and Poisson noise, each with four kinds of STAT."""


@dataclass(frozen=True)
class MockSituation:
    """A field from the simulator, perhaps with a further trouble."""

    kind: str = "galaxies"
    switches: dict = field(default_factory=dict)
    trouble: Callable | None = None
    shape: tuple = _SMALL
    emitters: int | None = 50
    """None stands for the kind's own number."""
    around: float | None = None
    """The middle wavelength in Å. By default it is drawn at random."""
    any_reduction: bool = False
    """Whether the noise and STAT change from seed to seed, through `_REDUCTIONS`."""
    options: dict = field(default_factory=dict)
    """Those of `detect`."""
    imaging: bool = False

    def make(self, rng, turn, shape=None):
        shape = shape or self.shape
        length = _CHANNEL * shape[0]
        start = rng.uniform(_MUSE_RANGE[0], max(_MUSE_RANGE[1] - length, _MUSE_RANGE[0]))
        switches = {
            "first_wavelength": self.around - length / 2 if self.around else min(start, 9300)
        } | self.switches
        if self.emitters is not None:
            switches["emitters"] = self.emitters
        if self.any_reduction:
            switches |= _REDUCTIONS[3 * turn % len(_REDUCTIONS)]
        mock = simulate(shape, int(rng.integers(2**31)), self.kind, **switches)

        galaxies = mock.objects[mock.objects["REDSHIFT"] > 0]
        truth = Truth(mock.truth, list(galaxies.iterrows("X_PIX", "Y_PIX", "REDSHIFT")))
        if self.options.get("recipe") == "extended":
            truth.nebulae, truth.grid = mock.nebulae, mock.cube
        made = Field(mock.cube, truth, rng)
        made.exposures, made.imaging = mock.exposures, mock.imaging if self.imaging else None
        if self.trouble:
            self.trouble(made)
        return made


@dataclass(frozen=True)
class RealSituation:
    """Lines of S/N 5–20 in one of the real cubes. Every seed has the same noise."""

    example: str
    count: int
    known_lines: tuple
    """The cube's own lines, in Å."""
    cut_around: float | None = None
    """If this is set, only 30 to 160 channels around this wavelength are searched."""
    options: dict = field(default_factory=dict)

    def make(self, rng, turn, shape=None):
        cube = load_cube(example_path(self.example))
        if self.cut_around:
            middle = np.searchsorted(cube.wavelength, self.cut_around)
            cube = _cut(cube, middle - rng.integers(15, 80), middle + rng.integers(15, 80))
        made = Field(cube, Truth(Table(), unlisted=[(at - 7, at + 7) for at in self.known_lines]), rng)
        made.add_lines(random_lines(cube, self.count, (5, 20), int(rng.integers(2**31))))
        return made


def _cut(cube, start, stop):
    return replace(
        cube,
        shape=(stop - start, *cube.shape[1:]),
        read_into=lambda first, flux, weight: cube.read_into(start + first, flux, weight),
        wavelength=cube.wavelength[start:stop],
        fsf=replace(cube.fsf, fwhm=cube.fsf.fwhm[:, start:stop], beta=cube.fsf.beta[:, start:stop]),
    )


def _reduced(**switches):
    return MockSituation(switches=switches, any_reduction=True)


def _troubled(trouble, kind="plain", **changes):
    return MockSituation(kind, trouble=trouble, **changes)


def _large(kind, shape=_LARGE, **changes):
    return MockSituation(kind, shape=shape, emitters=None, **changes)


def _few_lines(**changes):
    switches = {"min_snr": 12, "max_snr": 20, "galaxy_lines": False}
    return MockSituation(switches=switches, shape=(600, 50, 50), emitters=3, **changes)


def _in_a_window(low, high):
    """Only these wavelengths are tested, in a field with strong sky residuals."""
    options = {"wavelength": (low, high)}
    return _troubled(troubles.bright_sky_residuals, "galaxies", around=8300, emitters=100, options=options)


_PER_SOURCE = {"per": "source"}
_EXPOSURES = {"dithers": 4, "cosmic_rays": 30}
ABELL_LINES = (5279, 5385, 5437, 5645, 6381, 6841, 6910, 7110, 7126, 7149, 7292, 7309, 7918, 7955)

SITUATIONS = {
    # Whole spectra.
    "plain": _large("plain"),
    "galaxies": _large("galaxies"),
    "hostile": _large("hostile"),
    "no lines": _large("lineless", _MIDDLE),
    "deep field": _large("deep", options=_PER_SOURCE),
    "crowded deep field": _large("deep", _MIDDLE, switches={"population": 3}, options=_PER_SOURCE),
    "counterparts": _large("deep", _MIDDLE, switches={"population": 2}, options=_PER_SOURCE, imaging=True),
    "nebulae": _large("nebulae", (1800, 120, 120), options={"recipe": "extended"}),
    "Abell 478": RealSituation("abell478", 40, ABELL_LINES),
    "Abell 478, cut": RealSituation("abell478", 3, ABELL_LINES, cut_around=7126),
    "Ultra Deep Field": RealSituation("udf", 14, (4859,)),
    # Lines and shapes of cube.
    "faint lines": MockSituation("plain", {"max_snr": 8}),
    "bright lines": MockSituation(switches={"max_snr": 1000}),
    "lines on steep continua": _troubled(troubles.lines_on_steep_continua, emitters=15),
    "short cube": MockSituation(shape=(100, 120, 120), emitters=30),
    "narrow cut": MockSituation(switches={"max_snr": 40}, shape=(30, 120, 120), emitters=20),
    "cut around quasars": _troubled(troubles.broad_lines_on_stars, shape=(100, 120, 120), emitters=30),
    "small field": MockSituation(shape=(3681, 24, 24), emitters=35),
    "few lines": _few_lines(),
    "few lines, null cubes": _few_lines(trouble=troubles.with_null_cubes),
    "few lines, blackbox": _few_lines(options={"recipe": "blackbox"}),
    "exposures": MockSituation(switches=_EXPOSURES),
    "exposure differences": MockSituation(switches=_EXPOSURES, options={"differences": 2}),
    # Reductions.
    "Poisson noise": MockSituation(switches={"counts": 15}),
    "STAT from counts": MockSituation(switches={"counts": 30, "noisy_stat": True}),
    "STAT from few counts": MockSituation(switches={"counts": 8, "noisy_stat": True}),
    "STAT from 3 exposures": MockSituation(switches={"exposures": 3}),
    "STAT from 12 exposures": MockSituation(switches={"exposures": 12}),
    "uneven variance": _troubled(troubles.uneven_variance, switches={"min_snr": 4, "max_snr": 16}),
    "cosmic rays in STAT": _troubled(troubles.cosmic_rays_in_stat, switches={"exposures": 4}),
    "noisy block": _troubled(troubles.noisy_block, switches={"exposures": 4}),
    "hot pixels": _troubled(troubles.hot_pixels),
    "overstated FSF": _troubled(troubles.overstated_fsf, switches={"max_snr": 300}),
    "low variances": _reduced(low_variances=1e-4),
    "noisy patch": _reduced(noisy_patch=2),
    "noisy object": _reduced(noisy_patch=2, glowing_patch=True),
    "noisy channels": _troubled(troubles.noisy_channels),
    "mottled channels": _troubled(troubles.mottled_channels),
    "mottled region": _troubled(troubles.mottled_region),
    "mottled object": _troubled(troubles.mottled_object),
    "zero levels": _troubled(troubles.zero_levels, "galaxies"),
    "bright sky residuals": _troubled(troubles.bright_sky_residuals, "galaxies", around=8300),
    "bad slice": _troubled(troubles.bad_slice, around=8300),
    # Broad light.
    "sky left in": _reduced(sky_left=1),
    "unsubtracted sky": _troubled(troubles.unsubtracted_sky, around=7600),
    "scattered light": _reduced(scattered_light=500),
    "bright scattered light": _reduced(scattered_light=2000),
    "steep halo": _troubled(troubles.steep_halo),
    "halo of a cool star": _troubled(troubles.halo_of_a_cool_star),
    "large galaxy": _troubled(troubles.large_galaxy),
    "starburst": _troubled(troubles.starburst, "galaxies", around=8300),
    "foreground nebula": _troubled(troubles.foreground_nebula, "galaxies", around=6700),
    "gas in the sky spectrum": _troubled(troubles.gas_in_the_sky_spectrum, "galaxies", around=6700),
    # Damaged cubes, hard fields and unusual files.
    "spoilt channels": _troubled(troubles.spoilt_channels),
    "understated slice": _troubled(troubles.understated_slice),
    "spoilt ends": _troubled(troubles.spoilt_ends),
    "spoilt band": _troubled(troubles.spoilt_band),
    "noisy slice": _troubled(troubles.noisy_slice),
    "noisy stretch": _troubled(troubles.noisy_stretch),
    "faded border": _troubled(troubles.faded_border),
    "one-sided band": _troubled(troubles.one_sided_band),
    "one-sided patch": _troubled(troubles.one_sided_patch),
    "one-sided noise": _troubled(troubles.one_sided_noise),
    "telluric residuals": _troubled(troubles.telluric_residuals, around=7600),
    "telluric bands": _troubled(troubles.telluric_bands, around=7300),
    "cool stars": _troubled(troubles.cool_stars),
    "crowded stars": _troubled(troubles.crowded_stars),
    "close pairs": _troubled(troubles.close_pairs, emitters=10),
    "quasar": _troubled(troubles.quasar, shape=(3681, 36, 36), emitters=20),
    "quasars": _troubled(troubles.quasars, shape=(3681, 44, 44), emitters=20),
    "spiral": _troubled(troubles.spiral, shape=_MIDDLE, emitters=25),
    "arc": _troubled(troubles.arc, shape=_MIDDLE, emitters=25),
    "axis named ANGSTROMS": _troubled(troubles.axis_named_for_its_unit, shape=(600, 50, 50)),
    "space telescope": _troubled(troubles.space_telescope, shape=(600, 50, 50)),
    "exposures on own grids": _troubled(
        troubles.exposures_on_their_own_grids, switches={"dithers": 3}, shape=(600, 50, 50)
    ),
    # Parts of a cube.
    "window between sky lines": _in_a_window(8180, 8210),
    "window on a sky line": _in_a_window(8330, 8360),
    # Files as observatories write them.
    "exposures mispointed": _troubled(
        troubles.exposures_without_pointing_corrections, switches=_EXPOSURES, shape=(600, 50, 50)
    ),
    "NIRSpec": _troubled(troubles.nirspec, shape=(600, 96, 96)),
    "coarse pixels": _troubled(troubles.coarse_pixels, shape=(600, 64, 96), around=5200),
}


def make_field(name, seed, shape=None, troubled=True):
    """The `Field` of a situation. Each situation draws its own skies, so their errors are independent.

    Unless it is ``troubled``, it is the same field before the situation's trouble was added.
    """
    situation = SITUATIONS[name] if troubled else replace(SITUATIONS[name], trouble=None)
    return situation.make(np.random.default_rng([seed, zlib.crc32(name.encode())]), seed, shape)
