"""The matched filter's score at any voxel, whether or not a peak lies there."""

import numpy as np

from muse_empbh.extract._search import Search
from muse_empbh.stages._model.records import Array
from muse_empbh.stages.products import Peaks
from muse_empbh.stages.vet.veto.probes import Places, Probes, gather


def scores_at(search: Search, z: Array, y: Array, x: Array) -> Array:
    """The highest S/N of any template in the cube as it was searched, as calibrated if that is known."""
    cube, templates = search.products["cube"], search.extrema.templates
    (column, row, channel), count = np.rint([x, y, z]).astype(np.int16), len(z)
    probes, divisors, calibration = [], [], search.extrema.calibration
    for template in range(max(len(templates), 1)):
        peaks = Peaks(np.zeros(count, np.float32), column, row, channel, np.full(count, template, np.uint8))
        probes.append(Probes(Places.of(peaks, np.ones(count, np.int8), cube, templates, search.correlation)))
        divisors.append(calibration.at(peaks) if calibration else 1)
    gather(cube, probes, search.resources)
    return np.max([each.snr() / divisor for each, divisor in zip(probes, divisors, strict=True)], axis=0)
