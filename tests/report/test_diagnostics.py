import numpy as np
import pytest
from matplotlib.figure import Figure

from muse_empbh.report.diagnostics import plot_distributions, plot_purity, plot_ranked_scores

TEST, NULL = [9.0, 8.0, 6.0, 4.0], [6.0, 5.0, 1.0]


@pytest.fixture
def ax():
    return Figure().subplots()


def test_histograms_hold_every_score_and_scale_the_null_sample(ax):
    plot_distributions(ax, [*TEST, 5000.0], NULL, volume_ratio=2)
    assert [patch.get_data().values.sum() for patch in ax.patches] == [6, 5]
    assert ax.get_xlim()[1] < 20


def test_a_tied_null_score_ranks_first_and_the_cut_follows_the_tie(ax):
    plot_ranked_scores(ax, TEST, NULL, threshold=6.0)
    maxima, minima, cut = (list(line.get_xdata()) for line in ax.lines)
    assert (maxima, minima, cut[0]) == ([1, 2, 4, 6], [3, 5, 7], 4.5)


def test_purity_curves_follow_both_formulas(ax):
    plot_purity(ax, TEST, NULL, volume_ratio=1.5, alpha=0.2)
    empirical, ratio = (dict(line.get_xydata()) for line in ax.lines[:2])
    # At 6, K = 3 and V = 1; m/(n + 1) is 1.
    assert [empirical[6], ratio[6]] == pytest.approx([1 - 2 / 3, 1 - 1.5 / 3])


@pytest.mark.parametrize(("test", "null"), [([], []), ([], NULL), (TEST, []), ([1.0], [1.0])])
def test_empty_samples_and_absent_thresholds_still_draw(test, null):
    figure = Figure()
    left, middle, right = figure.subplots(1, 3)
    plot_distributions(left, test, null, 1, {"a": None, "b": np.inf})
    plot_ranked_scores(middle, test, null, np.inf)
    plot_purity(right, test, null, 1, 0.2, {"a": None})
    figure.draw_without_rendering()
    assert all(np.isfinite(ax.get_xlim()).all() for ax in figure.axes)
