"""The objects of the white-light image, whose profiles serve where no line is seen."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from muse_empbh.cube.model import Cube, Floats
from muse_empbh.stages._model.records import Array, Sites
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages._numerics.robust import reciprocal, smooth_map, spread
from muse_empbh.stages.products import Background, Continuum

_SURROUNDINGS, _LEAST_SNR = 2.5, 6.0
"""An object is a peak that stands out by the second value in S/N from the first value times the FSF."""


def white_cube(cube: Cube, continuum: Continuum, background: Background) -> Cube:
    """The white-light image as a cube of one channel, with the FSF of the middle one and measured noise."""
    light, stated, middle = continuum.above_sky(background), continuum.white_weight, [cube.shape[0] // 2]
    scatter = spread((light * np.sqrt(stated))[background.mask & (stated > 0)])
    measured = stated * reciprocal(np.array(scatter**2))

    def read_into(start: int, flux: Floats, weight: Floats) -> None:
        flux[:], weight[:] = light, measured

    fsf = replace(cube.fsf, fwhm=cube.fsf.fwhm[:, middle], beta=cube.fsf.beta[:, middle])
    return replace(cube, shape=(1, *cube.shape[1:]), read_into=read_into, fsf=fsf)


def white_peaks(white: Cube, background: Background) -> tuple[Sites, Array]:
    """The objects of `white_cube` as sites to fit, and the S/N of each."""
    [light], [weight] = white.read()
    fsf, valid = float(np.median(white.fsf.fwhm)) / white.pixel_scale, weight > 0
    sharp, smooth = (smooth_map(light, valid, n * fsf / FWHM_PER_SIGMA) for n in (1, _SURROUNDINGS))
    snr = (sharp - smooth) * np.sqrt(smooth_map(weight, valid, fsf))
    snr *= reciprocal(np.array(spread(snr[background.mask & valid])))
    y, x = np.nonzero(valid & (snr > _LEAST_SNR) & (snr == ndimage.maximum_filter(snr, 3)))
    zeros, ones = np.zeros(len(y)), np.ones(len(y))
    return Sites(zeros, y.astype(float), x.astype(float), fsf * ones, ones, zeros, zeros, zeros > 0), snr[
        y, x
    ]
