"""Put empBH in the place of step 6 on a live ORIGIN object, and check what step 7 then lists.

Run by ORIGIN's Python, with muse-empbh installed there without its dependencies::

    ORIGIN_ENV/bin/python benchmarks/origin_live.py CUBE [--alpha 0.2]

The last line printed is JSON. The exit status is 1 if Cat1 is not exactly empBH's list.
"""

import argparse
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from muse_origin import ORIGIN
from origin_run import field_map, segmap_file

from muse_empbh.origin import crossval, replace_step6


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cube")
    parser.add_argument("--alpha", type=float, default=0.2)
    args = parser.parse_args()
    warnings.simplefilter("ignore")

    with tempfile.TemporaryDirectory() as scratch:
        run = ORIGIN.init(args.cube, field_map(args.cube, Path(scratch)), path=scratch, loglevel="ERROR")
        run.step01_preprocessing()
        run.step02_areas()
        run.step03_compute_PCA_threshold()
        run.step04_compute_greedy_PCA()
        run.step05_compute_TGLR()
        threshold = replace_step6(run, args.alpha)
        # Step 7 fails on an empty list, so an empty bright branch lets its one strongest maximum through.
        bright = min(run.threshold_std, float(np.unique(run.cube_std_local_max._data)[-2]))
        run.step07_detection(threshold=threshold, threshold_std=bright, segmap=segmap_file(run))
        cat1 = run.Cat1[run.Cat1["comp"] == 0]
        live = crossval(run).rows
        run.write()
        saved = crossval(run.outpath)

    live = live[live["EMPBH"]]
    purity = {(row["x0"], row["y0"], row["z0"]): row["purity"] for row in cat1}
    expected = {(row["X_PIX"], row["Y_PIX"], row["Z_PIX"]): 1 - row["QVALUE"] for row in live}
    passed = (
        purity.keys() == expected.keys()
        and all(abs(purity[place] - expected[place]) < 1e-6 for place in purity)
        and saved.empbh.count == len(live)
        and saved.summary["pval_reproduced"]
    )
    print(json.dumps({"empbh": len(live), "cat1": len(cat1), "passed": bool(passed)}))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
