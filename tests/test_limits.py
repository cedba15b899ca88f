"""Input beyond any real use is refused before it costs time or memory."""

import gzip
import shutil
import tracemalloc

import pytest

from muse_empbh import InputError
from muse_empbh.cube import load_cube
from muse_empbh.pipeline import load_recipe
from muse_empbh.tables import files, read_table


def peak_of_refusal(call, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


RECIPES = {
    "nests its lists": "a = " + "[" * 5000 + "]" * 5000,
    "nests its lists or tables": "a = " + "{a = " * 5000 + "1" + "}" * 5000,
    "more than 32 dotted parts": "a" + ".a" * 20_000 + " = 1",
    "32 dotted parts": "[a" + ' . "\\"" .\'b\'' * 3000 + "]",
    "thousands of digits": "format = " + "9" * 5000,
    "the limit is 100": f"stages = {['veto'] * 5000}",
    "whole number without quotes": 'format = "2"',
    "sky_window is 1000000000": "continuum.sky_window = 1_000_000_000",
}


@pytest.mark.parametrize("cause", RECIPES)
def test_an_absurd_recipe_is_refused_in_little_memory(tmp_path, cause):
    load_recipe()  # the stages' imports are not the recipe's cost
    (tmp_path / "r.toml").write_text(RECIPES[cause])
    assert peak_of_refusal(lambda: load_recipe(tmp_path / "r.toml"), cause) < 20e6


@pytest.mark.parametrize(("start", "limit"), [(b"1.5\n", "MAX_TEXT_BYTES"), (b"SIMPLE  =", "MAX_BYTES")])
def test_a_gzipped_table_over_the_limit_is_never_held(tmp_path, monkeypatch, start, limit):
    monkeypatch.setattr(files, limit, 20_000_000)
    (tmp_path / "t.gz").write_bytes(gzip.compress(start * 8_000_000, 1))
    assert peak_of_refusal(lambda: read_table(tmp_path / "t.gz"), "Save") < 2e6


def test_a_gzipped_cube_is_not_unpacked_without_room(small_cube, tmp_path, monkeypatch):
    (tmp_path / "c.fits.gz").write_bytes(gzip.compress(small_cube.read_bytes(), 1))
    usage = shutil.disk_usage(tmp_path)._replace(free=1_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(InputError, match=r"to unpack.*TMPDIR"):
        load_cube(tmp_path / "c.fits.gz")


def test_a_newline_in_a_name_does_not_start_a_line(cli, small_cube, tmp_path):
    path = tmp_path / "a\nerror: forged.fits"
    refused = cli("detect", path, "-o", tmp_path / "out")
    shutil.copy(small_cube, path)
    done = cli("detect", path, "-o", tmp_path / "b\nerror: forged", "--no-report")
    assert (refused.status, done.status) == (2, 0)
    for text in (refused.err, done.out):
        assert "a\\nerror: forged.fits" in text
        assert "\nerror: forged" not in text


def test_running_out_of_memory_advises_only_flags_that_the_command_has(cli, tmp_path, monkeypatch):
    def exhausted(path):
        raise MemoryError

    monkeypatch.setattr(files, "_content", exhausted)
    assert "--max-memory" not in cli("test", "x", "y", "-o", tmp_path / "out.csv").err
    assert "--max-memory" in cli("compare", "x", "y").err
