"""A mock field that a situation can alter, and the files that a search is given."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack

from muse_empbh.cube import Cube, write_cube
from muse_empbh.simulate import inject, truth_table


@dataclass
class Truth:
    """What a catalogue of the field is judged against."""

    lines: Table
    galaxies: list = field(default_factory=list)
    """The x, y and redshift of each galaxy."""
    unlisted: list = field(default_factory=list)
    """Ranges of wavelength, in Å, with real emission that ``lines`` lacks. Each counts as one line."""
    outlines: list = field(default_factory=list)
    """For each object that is easily listed in pieces: a mask of its spaxels, and its redshift."""
    nebulae: Table | None = None
    """If this is set, the search is for these nebulae and not for ``lines``."""
    grid: Cube | None = None


class Field:
    """The voxels of a cube as arrays to change, with its truth and the files that go with it."""

    def __init__(self, cube, truth, rng):
        self.grid, self.truth, self.rng = cube, truth, rng
        self.flux, self.weight = cube.read()
        self.wavelength = cube.wavelength
        self.z, self.y, self.x = np.ogrid[tuple(map(slice, cube.shape))]
        self.noise = float(np.median(self.weight[::7][self.weight[::7] > 0])) ** -0.5
        """The standard deviation of a typical voxel."""
        self.exposures, self.null_cubes, self.imaging = (), (), None
        self.edit_cube, self.edit_exposure = None, None
        """Functions that change the HDUs of a file once it is written."""

    @property
    def cube(self):
        def read_into(start, flux, weight):
            channels = slice(start, start + len(flux))
            weight[:] = self.weight[channels]
            flux[:] = np.where(weight > 0, self.flux[channels], 0)

        return replace(self.grid, read_into=read_into)

    def channel_variance(self):
        """Each channel's median variance, over that of a typical voxel."""
        return 1 / np.maximum(np.median(self.weight, axis=(1, 2)), 1e-9) / self.noise**2

    def random_place(self, margin=4):
        """An x and a y inside the field."""
        return self.rng.uniform(margin, np.array(self.flux.shape[:0:-1]) - 1 - margin)

    def profile(self, centre, fwhm):
        """A Gaussian spectrum with a peak of 1. Both arguments are in Å."""
        return np.exp2(-4 * ((self.wavelength - centre) / fwhm) ** 2)

    def add(self, spectrum, image):
        """Add a spectrum times an image, in units of the typical noise."""
        self.flux += (self.noise * np.float32(spectrum))[:, None, None] * np.float32(image)

    def star_image(self, x, y):
        """The FSF at this place, with a peak of 1."""
        fwhm, beta = np.median(self.grid.fsf.fwhm) / self.grid.pixel_scale, np.median(self.grid.fsf.beta)
        return (1 + ((self.x - x) ** 2 + (self.y - y) ** 2) * 4 * (2 ** (1 / beta) - 1) / fwhm**2) ** -beta

    def add_lines(self, lines, owner=0):
        """Inject lines, as `inject` takes them, and list them under the OBJECT_ID ``owner``."""
        lines = truth_table(self.cube, lines)
        lines["OBJECT_ID"] = owner
        self.flux = inject(self.cube, lines).read()[0]
        shared = [name for name in lines.colnames if name in self.truth.lines.colnames]
        self.truth.lines = vstack([self.truth.lines[shared], lines[shared]]) if shared else lines

    def write(self, folder, sign=1):
        """Write the files, with every flux times ``sign``. Returns the arguments of `detect`."""

        def written(cube, name, edit=None):
            path = Path(folder, name)
            write_cube(cube.then(lambda start, flux, weight: np.multiply(flux, sign, out=flux)), path)
            if edit:
                with fits.open(path, "update") as hdus:
                    edit(hdus, np.random.default_rng(list(name.encode())))
            return str(path)

        arguments = {
            "cube": written(self.cube, "cube.fits", self.edit_cube),
            "exposure": [
                written(cube, f"exposure-{number}.fits", self.edit_exposure)
                for number, cube in enumerate(self.exposures)
            ],
            "null_cube": [written(cube, f"null-{k}.fits") for k, cube in enumerate(self.null_cubes)],
        }
        if self.imaging is not None:
            arguments["counterparts"] = str(Path(folder, "imaging.fits"))
            self.imaging.write(arguments["counterparts"], overwrite=True)
        return arguments
