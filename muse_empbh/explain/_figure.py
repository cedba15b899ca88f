"""The narrow band and the spectrum of a place, before and after each correction."""

from collections.abc import Mapping

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from muse_empbh.cube.cutouts import Box, map_cutouts
from muse_empbh.cube.model import Cube, Floats
from muse_empbh.report.spectrum_figure import MARK, ShownFigure, draw_steps
from muse_empbh.report.stamps import CHANNELS, stamp_spaxels
from muse_empbh.resources import Resources
from muse_empbh.stages._model.profile import moffat
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.line_table import fsf_spaxels

_BAND = 2
"""The narrow band reaches so many channels to each side."""


def corrections_figure(
    cubes: Mapping[str, Cube], z: int, y: int, x: int, title: str, resources: Resources
) -> Figure:
    """A column for each of the ``cubes``, by its heading."""
    grid = next(iter(cubes.values()))
    reach, fsf = stamp_spaxels(grid), float(fsf_spaxels(grid, z, y, x))
    profile = moffat(2 * reach + 1, np.array([fsf]), grid.fsf.beta[:1, z])[0]
    wavelength = grid.wavelength[z] + grid.channel_width * np.arange(-CHANNELS, CHANNELS + 1)

    def views(_: int, flux: Floats, weight: Floats) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        band = slice(CHANNELS - _BAND, CHANNELS + _BAND + 1)
        total, signal = (gaussian_filter(v[band].sum(axis=0), fsf / 4) for v in (weight, weight * flux))
        image = np.where(weight[band].any(axis=0), signal * reciprocal(total), np.nan)
        power = (weight * profile**2).sum(axis=(1, 2))
        variance = np.where(power > 0, reciprocal(power), np.nan)
        return image, (weight * profile * flux).sum(axis=(1, 2)) * variance, np.sqrt(variance)

    found = [
        map_cutouts(cube, [Box.around(z, y, x, CHANNELS, reach)], views, resources)[0]
        for cube in cubes.values()
    ]
    extent = np.array([-1, 1, -1, 1]) * (reach + 0.5) * grid.pixel_scale
    with style.context(["default", {"font.size": 9}]):
        figure = ShownFigure((2.6 * len(cubes) + 0.8, 5.6), layout="constrained")
        images, spectra = figure.subplots(2, len(cubes), sharey="row", squeeze=False)
        for above, below, heading, (image, flux, error) in zip(images, spectra, cubes, found, strict=True):
            low, high = np.nanpercentile(image, [1, 100]) if np.isfinite(image).any() else (0, 1)
            shown = above.imshow(image, "magma", vmin=low, vmax=high, origin="lower", extent=extent)
            figure.colorbar(shown, ax=above, shrink=0.6, pad=0.01)
            above.plot(0, 0, "o", markersize=16, markerfacecolor="none", markeredgecolor="#5fd0ff")
            above.set(title=heading, xlabel="x (arcsec)")
            draw_steps(below, wavelength, flux, error)
            below.axvline(grid.wavelength[z], color=MARK, linewidth=0.8, linestyle=":")
            below.set(xlabel="wavelength (Å)")
            below.locator_params(axis="x", nbins=4)
        images[0].set(ylabel="y (arcsec)")
        spectra[0].set(ylabel="flux of a point source")
        figure.suptitle(title, parse_math=False)
    return figure
