"""What a run would lose if its small fits went through scipy one at a time.

    python benchmarks/batched_fits.py

Every batch that the stage measure fits on a deep field is fitted again by scipy.optimize.least_squares, with
the same model, derivatives, priors and bounds.
"""

import time

import numpy as np
from galaxies import ONE_THREAD, held
from scipy import optimize

from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.simulate import simulate
from muse_empbh.stages._model import image_fits, least_squares, windows


def with_scipy(evaluate, row, data, root, prior):
    """One fit, which stops at about the same gain in χ² as the batched one."""
    free, latest = prior.spread > 0, {}

    def residuals(some):
        values = prior.mean.copy()
        values[free] = some
        model, latest["derivatives"] = evaluate(values[None], np.array([row]))
        return np.r_[(model[0] - data) * root, (some - prior.mean[free]) / prior.spread[free]]

    def derivatives(_):
        return np.vstack([(latest["derivatives"][0, free] * root).T, np.diag(1 / prior.spread[free])])

    low, high = prior.low[free], prior.high[free]
    start = np.clip(prior.mean[free], low, high)
    optimize.least_squares(
        residuals, start, derivatives, (low, high), ftol=0.05 / len(data), x_scale="jac", max_nfev=25
    )


def main():
    cube, seconds = held(simulate((3681, 120, 120), 0, "deep").cube), {"batched": 0, "scipy": 0}
    for _ in range(2):  # the first run loads the compiled loops
        start = time.process_time()
        run_stages(cube, load_recipe(), ONE_THREAD)
        run = time.process_time() - start

    def both(evaluate, data, weight, prior, linear=False):
        start = time.process_time()
        fit = least_squares.fit_many(evaluate, data, weight, prior, linear)
        middle = time.process_time()
        for row in np.flatnonzero(prior.spread.any(axis=1)):
            with_scipy(evaluate, row, data[row], np.sqrt(weight[row]), prior.take(row))
        seconds["batched"] += middle - start
        seconds["scipy"] += time.process_time() - middle
        return fit

    image_fits.fit_many = windows.fit_many = both
    run_stages(cube, load_recipe(), ONE_THREAD)
    for name, taken in seconds.items():
        print(f"{name}: {taken / run:.0%} of the CPU time of today's run")


if __name__ == "__main__":
    main()
