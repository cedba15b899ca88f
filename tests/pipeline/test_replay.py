"""What a catalogue records of its run and its input, and repeating the run from that."""

import gzip
import re
import shlex
import shutil
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from mpdaf.obj import Cube

from muse_empbh import InputError, MuseEmpbhWarning, detect, read_result
from muse_empbh.cube.checksums import checksum_notes
from muse_empbh.pipeline import load_recipe, reopen, run_recipe
from muse_empbh.simulate import simulate
from muse_empbh.tables import read_table

RELEASED = Path(__file__).parents[1] / "catalogue"


def test_a_catalogue_alone_repeats_its_run(cli, small_cube, tmp_path, assert_same_tables):
    options = "--per", "source", "--set", "select.obvious=none", "--set", "filter.line_widths=2,5"
    arguments = "detect", small_cube, "-o", tmp_path / 'a "run"', "--no-report", *options
    before = datetime.now(UTC).replace(microsecond=0)
    run = cli(*arguments)
    first = read_result(tmp_path / 'a "run"')
    assert shlex.split(first.header["COMMAND"]) == ["muse-empbh", *map(str, arguments)]
    assert before <= datetime.fromisoformat(first.header["DATE"] + "Z") <= datetime.now(UTC)
    null = first.extrema.minima.source_score
    assert first.header["VEMPBH"] == np.sum(null >= first.header["THREMPBH"])
    assert f"K = {first.header['NEMPBH']} maxima and V = {first.header['VEMPBH']} null" in run.out

    alone = shutil.move(tmp_path / 'a "run"' / "catalogue.fits", tmp_path / "alone.fits")
    again = detect(small_cube, recipe=alone)
    assert_same_tables(again, first)
    assert again.recipe == first.recipe
    other = run_recipe(simulate((400, 32, 32), 2).cube, load_recipe(alone))
    assert re.search("not a repeat.*the cube differs", other.notes[0])


def test_a_map_that_was_given_in_python_is_found_beside_the_catalogue(small_cube, tmp_path):
    detect(small_cube, mask=np.tri(32, k=-20, dtype=bool), output=tmp_path / "run", report=False)
    assert Path(load_recipe(tmp_path / "run" / "catalogue.fits").load.mask).parent == tmp_path / "run"


@pytest.mark.parametrize("folder", ["format-1", "format-2", "release-546fb70/nebulae"])
def test_a_released_catalogue_gives_the_recipe_that_was_saved_beside_it(folder):
    recipe = load_recipe(RELEASED / folder / "catalogue.fits")
    assert recipe == load_recipe(RELEASED / folder / "recipe.toml")
    assert "may give other rows" in recipe.notes[0]


def test_another_fits_file_is_not_a_recipe(small_cube):
    for path in (small_cube, RELEASED / "format-2" / "extrema.fits"):
        with pytest.raises(InputError, match="is not a recipe"):
            load_recipe(path)


def test_a_run_on_an_mpdaf_cube_is_a_run_on_its_file(cli, small_cube, tmp_path):
    cube = Cube(str(small_cube))
    assert cube.data.any()  # now it is in memory
    detect(cube, output=tmp_path / "run", report=False)
    for where in ((), ("--cube", shutil.copy(small_cube, tmp_path / "moved.fits"))):
        outcome = cli("report", tmp_path / "run", *where)
        assert (outcome.status, "warning" in outcome.err) == (0, False)
    assert "continuum" in reopen(detect(small_cube), cube)


def test_a_slice_or_a_change_in_memory_is_on_record(small_cube, tmp_path):
    whole = Cube(str(small_cube))
    assert detect(whole * 2).header["INPUT"] == "mock.fits (changed in memory)"
    part = whole[50:350, 2:30, :]
    detect(part, output=tmp_path / "run", report=False)
    result = read_result(tmp_path / "run")
    assert result.header["INPUT"] == "mock.fits[50:350, 2:30, :]"
    with pytest.raises(InputError, match=r"differs from the one that was searched, mock.fits\[50:350"):
        reopen(result, small_cube)
    part.write(str(tmp_path / "part.fits"), savemask="nan")
    assert "continuum" in reopen(result, tmp_path / "part.fits")


@pytest.fixture
def summed(small_cube, tmp_path):
    with fits.open(small_cube) as hdus:
        hdus.writeto(tmp_path / "summed.fits", checksum=True)
    return tmp_path / "summed.fits"


def flip_a_bit(path, hdu):
    with fits.open(path) as hdus:
        place = hdus[hdu].fileinfo()["datLoc"] + 7
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


def test_one_wrong_bit_in_a_cube_gives_a_stored_warning(summed, tmp_path):
    assert checksum_notes(summed) == []
    flip_a_bit(summed, "STAT")
    with pytest.warns(MuseEmpbhWarning, match="summed.fits fails its checksum in STAT:"):
        assert "checksum" in detect(summed).notes[0]
    (tmp_path / "packed.gz").write_bytes(gzip.compress(summed.read_bytes(), 1))
    assert "fails its checksum in STAT" in checksum_notes(tmp_path / "packed.gz")[0]


def test_an_edited_header_is_told_from_damage_and_cards_that_mpdaf_left_say_nothing(summed, tmp_path):
    Cube(str(summed))[:200].write(str(tmp_path / "cut.fits"), savemask="nan")
    assert checksum_notes(tmp_path / "cut.fits") == []
    summed.write_bytes(summed.read_bytes().replace(b"mock field", b"Mock field", 1))
    assert "though the data have not" in checksum_notes(summed)[0]


def test_one_wrong_bit_in_a_table_gives_a_warning(tmp_path):
    fits.table_to_hdu(Table({"SCORE": [1.0, 2.0]})).writeto(tmp_path / "t.fits", checksum=True)
    flip_a_bit(tmp_path / "t.fits", 1)
    with pytest.warns(MuseEmpbhWarning, match="fails its checksum"):
        read_table(tmp_path / "t.fits")


def test_every_file_of_a_result_has_checksums_that_astropy_accepts(cli, small_cube, tmp_path):
    read_result(RELEASED / "release-546fb70" / "nebulae").write(tmp_path / "nebulae")
    detect(small_cube, output=tmp_path / "run", report=False)
    assert cli("sources", tmp_path / "run", "--id", 1).status == 0
    paths = list(tmp_path.rglob("*.fits"))
    assert {"extrema.fits", "nebula-maps.fits", "source-00001.fits"} < {path.name for path in paths}
    for path in paths:
        with fits.open(path) as hdus:
            assert {(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus} == {(1, 1)}, path
