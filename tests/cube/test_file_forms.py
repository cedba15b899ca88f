"""Each ordinary way to store a cube gives the values that were stored."""

import bz2
import gc
import gzip
import lzma
import os
import tempfile

import numpy as np
import pytest
from astropy.io import fits

from muse_empbh.cube import load_cube, stacks
from muse_empbh.cube.blocks import map_blocks
from muse_empbh.resources import Resources


def test_a_pipeline_cube_is_read_without_a_note(field):
    cube = field.load()
    field.check(cube)
    assert (cube.shape, cube.pixel_scale, cube.air, cube.name) == ((64, 12, 14), 0.2, True, "cube.fits")


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
def test_a_compressed_file_leaves_nothing_on_disk(field, codec, tmp_path_factory, monkeypatch):
    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    packed = field.folder / "whatever.the.name"
    packed.write_bytes(codec.compress(field.save().read_bytes()))
    cube = load_cube(packed)
    assert not list(scratch.iterdir())
    field.check(cube)


@pytest.mark.parametrize("name", ["cube.fits.fz", "cube.fits.gz"])
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"compression_type": "GZIP_2", "quantize_level": 0, "tile_shape": (5, 7, 9)}, 0),
        ({"compression_type": "RICE_1", "quantize_level": 256, "quantize_method": 1, "dither_seed": 1}, 0.01),
    ],
)
def test_tile_compression(field, name, options, tolerance):
    quality = np.zeros(field.flux.shape, np.int32)
    quality[3, 4, 5] = 1 << 20
    field.flux[9, 2, 2] = np.nan
    path = field.save(
        fits.CompImageHDU(field.flux, field.header(), name="DATA", **options),
        fits.CompImageHDU(field.variance, name="STAT", **options),
        fits.CompImageHDU(quality, name="DQ"),
        name=name,
    )
    field.check(load_cube(path), np.isnan(field.flux) | (quality != 0), tolerance)


def test_float64(field):
    field.check(field.load(field.data(field.flux.astype("f8")), field.stat(field.variance.astype("f8"))))


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("dtype", ["int16", "int32"])
def test_scaled_integers_with_blanks(field, kind, dtype):
    stored = np.rint((field.flux.astype("f8") - 3) / 0.005).astype(dtype)
    stored[7, 5, 5] = -32768
    data = kind(stored, field.header(), name="DATA")
    data.header.update(BSCALE=0.005, BZERO=3.0, BLANK=-32768)
    stat = field.stat(field.variance.copy())
    stat.scale(dtype, bscale=0.01, bzero=250)
    field.check(field.load(data, stat), stored == -32768, tolerance=2e-4)


def test_data_in_the_primary_hdu(field):
    field.check(field.load(fits.PrimaryHDU(field.flux, field.header(**field.primary_cards)), field.stat()))


def test_extensions_in_any_order_and_case_among_others(field):
    data, stat = field.data(), field.stat()
    data.header["EXTNAME"], stat.header["EXTNAME"] = "data", "Stat"
    white = fits.ImageHDU(field.flux[0], name="WHITE")
    table = fits.BinTableHDU.from_columns([fits.Column("A", "PJ()", array=[[1] * 900, [2]])])
    field.check(field.load(stat, white, table, fits.ImageHDU(field.variance + 1, name="EXP"), data))


def test_coordinates_of_an_image_in_the_primary_hdu_do_not_leak_into_the_cube(field):
    header = fits.Header({"CRVAL1": 3.0, "PC1_1": 5.0, "CDELT1": 2.0, **field.primary_cards})
    field.check(field.load(fits.PrimaryHDU(field.flux[0], header), field.data(), field.stat()))


def test_coordinates_may_stand_in_the_primary_header_alone(field):
    field.primary_cards |= field.cards
    field.check(field.load(fits.ImageHDU(field.flux, name="SCI"), field.stat()))


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("axis", [3, 4])
def test_an_extra_axis_of_length_one(field, kind, axis):
    if axis == 3:
        field.cards = {key.replace("3", "4"): value for key, value in field.cards.items()}
    lossless = {"compression_type": "GZIP_1", "quantize_level": 0} if kind is fits.CompImageHDU else {}
    flux, variance = (np.expand_dims(values, 4 - axis) for values in (field.flux, field.variance))
    data = kind(flux, field.header(**{f"CTYPE{axis}": "STOKES"}), name="DATA", **lossless)
    field.check(field.load(data, field.stat(variance)))


def test_two_unnamed_cubes_are_settled_by_options(field):
    hdus = field.stat(name="ONE"), field.data(name="TWO")
    assert "load.data_extension" in field.refusal(field.save(*hdus))
    assert "load.variance_extension" in field.refusal(field.save(*hdus), data_extension="two")
    field.check(field.load(*hdus, data_extension=2, variance_extension="one"))
    assert "1 (ONE), 2 (TWO)" in field.refusal(field.save(*hdus), data_extension="three")


@pytest.mark.parametrize("name", ["my cube.fits", "ADP.2016-06-14T10:26:20.438.fits", "étoile 星 [1].fits"])
def test_any_file_name(field, name):
    field.check(load_cube(str(field.save(name=name))))


@pytest.mark.parametrize(
    "card",
    [
        b"seeing  = 0.8 arcsec",
        b"OBSERVER= 'Zo\xc3\xab' / \xb0",
        b"OBSERVER= 'no closing quote",
        b"AIRMASS = NaN",
        b"BAD KEY!= 1",
        b"TAB     = 'a\tb'",
        b"EQUINOX = 'J2000'",
        b"DATE-OBS= 'last night'",
        b"CONTINUE  'an orphan'",
        b"UNSET   =",
        b"CRVAL3  = '6000.0'",
        b"CRVAL3  = 6.0d3",
    ],
)
def test_cards_that_break_the_standard(field, card):
    place = b"CRVAL3  =" if card.startswith(b"CRVAL3") else b"SPARE   ="
    path = field.save(field.data(SPARE=1), field.stat())
    raw = path.read_bytes()
    start = raw.index(place)
    path.write_bytes(raw[:start] + card.ljust(80) + raw[start + 80 :])
    field.check(load_cube(path))


def test_the_padding_of_the_last_extension_may_be_missing(field):
    path = field.save()
    path.write_bytes(path.read_bytes().rstrip(b"\0"))
    field.check(load_cube(path))


@pytest.mark.parametrize(("threads", "block"), [(1, 1), (2, 7), (3, 400)])
def test_blocks_and_threads_change_nothing(large_field, threads, block):
    cube = large_field.load()
    parts = map_blocks(
        cube, lambda _, flux, weight: (flux.copy(), weight.copy()), Resources(threads, block=block)
    )
    expected = [large_field.flux, 1 / large_field.variance]
    np.testing.assert_array_equal(np.concatenate(parts, axis=1), expected)


def test_buffers_need_not_be_contiguous(field):
    flux, weight = np.zeros((2, 5, 12, 20), np.float32)
    field.load().read_into(3, flux[..., 2:16], weight[..., 2:16])
    np.testing.assert_array_equal(flux[..., 2:16], field.flux[3:8])


def test_channels_beyond_the_cube_are_not_read_from_the_next_extension(field):
    with pytest.raises(IndexError):
        field.load().read(60, 65)


def test_a_read_only_file_is_left_as_it_was_and_closed_with_its_cube(field):
    path = field.save()
    path.chmod(0o400)
    gc.collect()
    before = path.read_bytes(), len(os.listdir("/dev/fd"))
    field.check(load_cube(path))
    gc.collect()
    assert (path.read_bytes(), len(os.listdir("/dev/fd"))) == before


@pytest.mark.parametrize("missing", ["the advice", "/proc"])
def test_a_system_that_cannot_be_told_to_read_ahead_reads_the_same(field, monkeypatch, missing):
    def refuse(path, *_, **__):
        raise FileNotFoundError(path)

    if missing == "/proc":
        monkeypatch.setattr(stacks, "open", refuse, raising=False)
    else:
        monkeypatch.delattr(os, "posix_fadvise", raising=False)
    field.check(field.load())
