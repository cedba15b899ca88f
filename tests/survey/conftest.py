import multiprocessing.forkserver

import numpy as np
import pytest
from astropy.io import fits


@pytest.fixture
def write_field(tmp_path):
    """Write a cube of scores, with a spike at each (x, y, z) of ``lines``, ``shift`` spaxels to the west."""

    def write(name, seed, lines=None, shift=0):
        rng = np.random.default_rng(seed)
        scores = rng.standard_normal((60, 24, 24), np.float32)
        for x, y, z in [(3 + seed % 18, 4 + k, 2 + 4 * k) for k in range(14)] if lines is None else lines:
            scores[z, y, x] = rng.uniform(10, 20)
        header = fits.Header({"CRVAL3": 5000.0, "CRPIX3": 1.0, "CD3_3": 1.25, "CUNIT3": "Angstrom"})
        header.update(CTYPE1="RA---TAN", CRVAL1=53.0, CRPIX1=1.0 - shift, CD1_1=-0.2 / 3600)
        header.update(CTYPE2="DEC--TAN", CRVAL2=-27.0, CRPIX2=1.0, CD2_2=0.2 / 3600, CTYPE3="AWAV")
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(scores, header, "DATA")]).writeto(path, overwrite=True)
        return path

    return write


@pytest.fixture
def cubes(write_field):
    """Four fields, far apart."""
    return [write_field(f"{name}.fits", seed, shift=100 * seed) for seed, name in enumerate("abcd")]


@pytest.fixture
def distributed():
    """Dask, with workers forked from a process that has made the slow imports, so they restart quickly."""
    distributed = pytest.importorskip("distributed")
    import dask

    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        context = distributed.utils.get_mp_context()
        context.set_forkserver_preload(["distributed", "muse_empbh.survey", "astropy.wcs", "scipy.linalg"])
        multiprocessing.forkserver.ensure_running()
        yield distributed
