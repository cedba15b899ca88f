"""Make the small saved ORIGIN run that the tests read, from a seeded mock field.

python benchmarks/origin_fixture.py origin-env/bin/python tests/origin/saved_run
"""

import argparse
import gzip
import re
import tempfile
from pathlib import Path

from origin_crossval import in_origin

from muse_empbh.simulate import simulate

KEPT = (
    *("cube_local_max", "cube_local_min", "cube_std_local_max", "cube_std_local_min"),
    *("segmap_purity", "segmap_merged", "ima_white", "Pval", "Pval_comp", "Cat1", "Cat3_lines"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("python", help="the Python of ORIGIN's environment")
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()

    args.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        cube, run = Path(scratch, "mock.fits"), Path(scratch, args.folder.name)
        simulate((220, 36, 40), seed=1, kind="galaxies", emitters=30, min_snr=5, max_snr=40).write(cube)
        in_origin(args.python, "origin_run.py", cube, "-o", f"{run}.json", "--save", run, "--last-step", 9)
        for name in KEPT:
            packed = gzip.compress((run / f"{name}.fits").read_bytes(), mtime=0)
            (args.folder / f"{name}.fits.gz").write_bytes(packed)
        # The folders of the machine that made the run are of no use elsewhere.
        parameters = re.sub(r"(?m)^( *\w+: )/.*/", r"\1", (run / f"{run.name}.yaml").read_text())
        (args.folder / f"{run.name}.yaml").write_text(parameters)


if __name__ == "__main__":
    main()
