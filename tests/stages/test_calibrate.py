from dataclasses import replace

import numpy as np
import pytest

from muse_empbh.stages.search import find_extrema, matched_filter
from muse_empbh.stages.vet import calibrate_scores


def before_and_after(field):
    cube, sky = field.cube(), field.whole_field()
    scores = matched_filter(cube, sky)
    raw = find_extrema(cube, scores)
    return raw.maxima, calibrate_scores(cube, raw, scores, sky).maxima


@pytest.mark.parametrize(
    ("region", "inside"),
    [
        (np.s_[300:312], lambda p: (p.z >= 302) & (p.z < 310)),
        (np.s_[:, :10], lambda p: p.y < 7),
        (np.s_[:400], lambda p: p.z < 380),
    ],
    ids=["channels", "edge", "blue half"],
)
def test_noise_that_stat_misses_does_not_own_the_tail(scene, region, inside):
    field = scene((900, 64, 64))
    field.flux[region] *= 2
    raw, calibrated = before_and_after(field)
    assert raw.score[inside(raw)].max() > 6.5
    # The highest of 15,000 noise maxima is near 4.8, and beyond 5.7 once in a hundred fields.
    assert calibrated.score.max() < 5.7


def test_well_behaved_scores_are_barely_touched(scene):
    raw, calibrated = before_and_after(scene((900, 64, 64)))
    ratio = (calibrated.score / raw.score)[raw.score > 3]
    assert np.median(ratio) == pytest.approx(1, abs=0.02)
    assert np.quantile(ratio, [0.05, 0.95]) == pytest.approx([1, 1], abs=0.04)


def test_a_nebula_that_fills_the_field_does_not_calibrate_itself_away(scene):
    field = scene((600, 32, 32))
    field.add_line(300, 16, 16, 200, fwhm=25)
    raw, calibrated = before_and_after(field)
    assert calibrated.score.max() > 0.9 * raw.score.max()


def test_scores_without_templates_are_calibrated_by_their_spread(scene):
    field = scene((900, 64, 64))
    field.flux[:400] *= 2
    cube, sky = field.cube(), field.whole_field()
    scores = replace(matched_filter(cube, sky), templates=())
    raw = find_extrema(cube, scores)
    assert raw.maxima.score.max() > 6.5 > 5.7 > calibrate_scores(cube, raw, scores, sky).maxima.score.max()
