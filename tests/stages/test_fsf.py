from dataclasses import replace

import pytest

from muse_empbh.pipeline import load_recipe, run_stages

PLACES = [(y, x) for y in (12, 32, 52) for x in (12, 32, 52)]


def notes(field, stated):
    cube = field.cube()
    cube = replace(cube, fsf=replace(cube.fsf, fwhm=cube.fsf.fwhm * stated))
    return " ".join(run_stages(cube, load_recipe(), until="fsf")["check"].notes)


@pytest.mark.parametrize("objects", ["stars", "lines"])
@pytest.mark.parametrize(
    ("stated", "verdict"), [(0.45, "too narrow"), (1, ""), (2, "too wide"), (5, "too wide")]
)
def test_a_wrong_fsf_is_told_from_the_cubes_own_objects(scene, objects, stated, verdict):
    field = scene((300, 64, 64))
    for number, (y, x) in enumerate(PLACES):
        if objects == "stars":
            field.flux += 10 * field.image(y, x)
        else:
            field.add_line(30 + 30 * number, y, x, 20)
    said = notes(field, stated)
    assert verdict in said
    assert ("--fwhm in arcseconds" in said) == bool(verdict)


def test_a_few_galaxies_and_a_hot_pixel_say_nothing_against_the_fsf(scene):
    field = scene((300, 64, 64))
    for y, x in PLACES[::4]:
        field.flux += 10 * field.image(y, x, 9)
    field.flux[:, 50, 12] += 30
    assert notes(field, 1) == ""
