"""Files that are not usable cubes are refused with one message, quickly and in little memory."""

import gzip
import os
import resource
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from muse_empbh.cube import load_cube
from muse_empbh.errors import InputError


def written(field, content):
    path = field.folder / "bad.fits"
    path.write_bytes(content)
    return path


def declaring(field, nx, ny, nz):
    """A header that declares this shape, and one record of data."""
    axes = {"NAXIS": 3, "NAXIS1": nx, "NAXIS2": ny, "NAXIS3": nz}
    return fits.Header({"SIMPLE": True, "BITPIX": -32, **axes, **field.cards}).tostring().encode() + bytes(
        2880
    )


@pytest.mark.parametrize(
    "content", [b"", b"x,y\n1,2\n", b"\x89PNG" + bytes(9000), gzip.compress(b"text", mtime=0)]
)
def test_not_fits(field, content):
    assert "bad.fits: this is not a FITS file" in field.refusal(written(field, content))


def test_not_a_file(field):
    os.mkfifo(field.folder / "pipe")
    assert "no such file" in field.refusal(field.folder / "absent.fits")
    assert "not a file" in field.refusal(field.folder)
    assert "not a file" in field.refusal(field.folder / "pipe")
    assert "from_arrays" in field.refusal([[[1.0]]])


@pytest.mark.parametrize("length", [100, 2884, 4000, 20_000, 49_000, 90_000])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_truncated(field, length, pack):
    assert "truncated" in field.refusal(written(field, pack(field.save().read_bytes()[:length])))


def test_a_truncated_or_corrupted_gzip_stream(field):
    packed = gzip.compress(field.save().read_bytes())
    flipped = packed[:30_000] + bytes([packed[30_000] ^ 1]) + packed[30_001:]
    for content in (packed[:30_000], packed[:-4], flipped):
        assert "damaged" in field.refusal(written(field, content))


def test_damaged_tiles(field):
    raw = field.save(fits.CompImageHDU(field.flux, field.header(), compression_type="GZIP_1")).read_bytes()
    damaged = raw[:-20_000] + b"\xff" * 5000 + raw[-15_000:]
    assert "cannot be unpacked" in field.refusal(written(field, damaged))


def test_a_file_cut_short_during_the_run(field):
    cube = load_cube(path := field.save())
    os.truncate(path, 30_000)
    with pytest.raises(InputError, match="cut short"):
        cube.read()


def test_a_header_that_declares_less_than_the_file_holds(field):
    raw = field.save().read_bytes().replace(b"NAXIS1  = " + b"14".rjust(20), b"NAXIS1  = " + b"12".rjust(20))
    assert "damaged" in field.refusal(written(field, raw))


@pytest.mark.parametrize(
    ("shape", "cause"),
    [((12, 14), "14×12 image"), ((1, 12, 14), "14×12 image"), ((64,), "spectrum"), ((2, 3, 4, 5), "4 axes")],
)
def test_other_dimensions(field, shape, cause):
    assert cause in field.refusal(field.save(field.data(np.ones(shape))))


def test_tables(field):
    table = fits.BinTableHDU.from_columns([fits.Column("RA", "D", array=[1.0])])
    assert "no image" in field.refusal(field.save(table))
    columns = [fits.ImageHDU(np.ones((99, 1)), name=name) for name in ("xpos", "ypos", "lambda", "data")]
    assert "pixel table" in field.refusal(field.save(*columns))
    field.primary_cards["ESO PRO CATG"] = "PIXTABLE_REDUCED"
    assert "pixel table" in field.refusal(field.save(table))


def test_mismatched_shapes(field):
    short = field.variance[1:]
    expected = "14×12×63 but the flux is 14×12×64"
    assert f"STAT extension is {expected}" in field.refusal(field.save(field.data(), field.stat(short)))
    assert f"DQ extension is {expected}" in field.refusal(field.save(field.data(), field.stat(short, "DQ")))
    assert expected in field.refusal(variance=str(field.save(field.stat(short), name="var.fits")))
    assert "is 14×12 but" in field.refusal(field.save(field.data(), field.stat(short[0])))


@pytest.mark.parametrize("value", [np.nan, 0, np.inf])
def test_no_valid_voxel(field, value):
    field.flux[:] = value
    assert "no valid voxel" in field.refusal()


def test_every_voxel_flagged(field):
    flags = field.stat(np.ones(field.flux.shape, np.uint8), "DQ")
    assert "load.use_dq=false" in field.refusal(field.save(field.data(), field.stat(), flags))


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ((3000, 3000, 3681), "declares 132,516,000,000 bytes"),
        ((10, 10, 40_000), "beyond the limits"),
        ((8000, 8000, 10), "beyond the limits"),
        ((7000, 7000, 5000), "beyond the limits"),
        ((10**18, 10**18, 10**18), "beyond the limits"),
        ((-5, 10, 10), "NAXIS1 is -5"),
    ],
)
def test_what_the_header_declares(field, shape, cause):
    assert cause in field.refusal(written(field, declaring(field, *shape)))


@settings(max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    card=st.integers(0, 200),
    value=st.sampled_from(["0", "-1", "2", "1E300", "1E-300", "T", "''", "'x'", "", "9" * 19, "(1, 2)"]),
)
def test_any_value_in_any_card_is_read_or_refused(field, card, value):
    clean = field.folder / "cube.fits"
    raw = (clean if clean.exists() else field.save()).read_bytes()
    starts = [k for k in range(0, len(raw), 80) if raw[k + 8 : k + 10] == b"= "]
    start = starts[card % len(starts)] + 10
    try:
        cube = load_cube(written(field, raw[:start] + value.rjust(20).ljust(70).encode() + raw[start + 70 :]))
    except InputError:
        return
    assert np.isfinite(cube.read()).all()
    assert cube.channel_width > 0


def test_the_command_refuses_a_huge_compressed_claim_under_a_cap(field):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    path = written(field, gzip.compress(declaring(field, 3000, 3000, 3681)))
    command = [sys.executable, "-c", "from muse_empbh.cli import main; main()", "detect", path, "-o", "out"]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run(command, capture_output=True, text=True, cwd=field.folder, env=env, preexec_fn=cap)
    assert run.returncode == 2
    assert "declares" in run.stderr
    assert "Traceback" not in run.stderr
    assert not (field.folder / "out").exists()
