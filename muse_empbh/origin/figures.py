"""The figure of ``crossval``."""

from matplotlib.figure import Figure

from muse_empbh._legacy.names import forward
from muse_empbh.origin._rules import AppliedRules
from muse_empbh.report.diagnostics import plot_distributions, plot_purity, plot_ranked_scores

__all__ = ["crossval_figure"]
__getattr__ = forward(__name__)


def crossval_figure(result: AppliedRules) -> Figure:
    """X against Y, the ranked scores, and purity against threshold with ORIGIN's own curve."""
    figure = Figure(figsize=(15, 4.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    run, ratio = result.run, result.summary["volume_ratio"]
    test, null = run.maxima.score, run.minima.score
    thresholds = {
        "empBH": result.empbh.threshold,
        "N1/N0 rule": result.origin_rule.threshold,
        "ORIGIN's run": run.threshold,
    }
    curve = None if result.pval is None else (result.pval["THRESHOLD"], result.pval["RUN_PURITY"])
    plot_distributions(left, test, null, ratio, thresholds)
    plot_ranked_scores(middle, test, null, result.chosen.threshold)
    plot_purity(right, test, null, ratio, result.alpha, thresholds, curve)
    left.set_title(f"Extrema of the {run.branch} branch")
    middle.set_title(f"The cut of {'empBH' if result.method == 'empbh' else 'the N1/N0 rule'}")
    right.set_title(f"Purity, for α = {result.alpha:g}")
    return figure
