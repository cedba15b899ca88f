import re
from pathlib import Path

import pytest

from muse_empbh import InputError
from muse_empbh.pipeline import Recipe, load_recipe, make_resources
from muse_empbh.pipeline.recipes import shipped_recipes

TEXT = "# réglages\n[select]\nalpha = 0.1\n"


@pytest.fixture
def recipe_file(tmp_path):
    def write(text):
        path = tmp_path / "mine.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.mark.parametrize("name", ["default", "processed", "blackbox"])
def test_a_shipped_recipe_survives_being_written_out(name):
    recipe = load_recipe(name, alpha=0.07, fwhm=0.9)
    assert Recipe.from_toml(recipe.to_toml()) == recipe
    assert name in shipped_recipes()


def test_blackbox_is_the_default_recipe_and_one_more_stage():
    assert tuple(s for s in load_recipe("blackbox").steps if s.name != "blackbox") == load_recipe().steps


@pytest.mark.parametrize(
    "saved",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" ", "\xa0"),
        TEXT.replace("0.1", '"0.1"'),
        TEXT + 'method = "empBH"',
    ],
)
def test_a_recipe_reads_the_same_however_it_was_saved(recipe_file, saved):
    assert load_recipe(recipe_file(saved)) == load_recipe(alpha=0.1)


def test_options_win_over_the_file(recipe_file):
    path = recipe_file(TEXT)
    for options in ({"alpha": 0.3}, {"set": ["select.alpha = 0.3"]}, {"set": {"select.alpha": 0.3}}):
        assert load_recipe(path, **options)["select"].params.alpha == 0.3


@pytest.mark.parametrize("typed", ["3,6", "[3, 6]"])
def test_a_list_needs_no_brackets_on_the_command_line(typed):
    assert load_recipe(set=[f"filter.line_fwhm={typed}"])["filter"].params.line_fwhm == (3, 6)


def test_paths_are_relative_to_where_they_were_typed(recipe_file, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    for path in (tmp_path / "mask.fits", Path("seg.fits"), Path("a,b.fits")):
        path.touch()
    recipe = load_recipe(recipe_file('[load]\nmask = "mask.fits"'), segmap="seg.fits", null_cube="a,b.fits")
    assert recipe.files == {
        tmp_path / "mask.fits": "load.mask",
        tmp_path / "work" / "seg.fits": "background.segmap",
        tmp_path / "work" / "a,b.fits": "null_cubes.files",
    }
    assert recipe.names[recipe.names.index("select") - 1] == "null_cubes"
    assert load_recipe(recipe, ["load.mask=none"]).load.mask is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[select]\nalfa = 0.1", "nearest is 'alpha'"),
        ("[selct]\nalpha = 0.1", "nearest is 'select'"),
        ("stagse = []", "nearest is 'stages'"),
        ('stages = ["extrma"]', "nearest is 'extrema'"),
        ("alpha = 0.1", "under [select]"),
        ("select = 0.1", "under [select]"),
        ("[select]\nalpha = 0,1", "line 2"),
        ("[select]\nalpha = 20", "select.alpha is 20"),
        ("[select]\nalpha = nan", "select.alpha is nan"),
        ('[select]\nmethod = "bh"', "'empbh' or 'origin'"),
        ('[load]\nmask = "absent.fits"', "no such file"),
        ("[blackbox]\nseed = 1", "does not run the stage"),
        ("format = 3", "format version 3"),
        ('stages = "extrema"', "list of names"),
        ('stages = ["select", "sources"]', "reads 'extrema'"),
        ('stages = ["extrema", "select"]', "needs the stage 'sources'"),
        ('stages = ["extrema", "extrema"]', "each stage runs once"),
        ('stages = ["extrema", "select", "veto", "sources"]', "after the test"),
        ("\n", "is empty"),
        (b"SIMPLE  =     T", "not a recipe"),
    ],
)
def test_a_faulty_recipe_is_refused_with_its_cause(recipe_file, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_recipe(recipe_file(text))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recipe": "procesed"}, "nearest is 'processed'"),
        ({"recipe": "."}, "cannot read"),
        ({"set": ["alpha=0.1"]}, "names no stage"),
        ({"set": ["select.alpha"]}, "gives no value"),
        ({"set": ["select.alpha=0.1"], "alpha": 0.2}, "Keep one"),
    ],
)
def test_a_faulty_option_is_refused_with_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        load_recipe(**options)


@pytest.mark.parametrize(
    ("text", "size"),
    [("1GB", 10**9), ("1.5 g", 15 * 10**8), ("512MiB", 2**29), (2**30, 2**30), ("2000000000", 2e9)],
)
def test_memory_sizes(text, size):
    assert make_resources(max_memory=text).max_memory == size


@pytest.mark.parametrize(
    "options", [{"max_memory": "4"}, {"max_memory": "-1GB"}, {"max_memory": "lots"}, {"threads": 0}]
)
def test_senseless_resources_are_refused(options):
    with pytest.raises(InputError, match=r"--(threads|max-memory) is"):
        make_resources(**options)
