"""Regenerate the paper's figures, and a table of its stated values beside ours.

python -m benchmarks.paper -o DIR [--seed 0] [--scale 1]
"""

import argparse
import time
from pathlib import Path

from . import competitors, full_null, likelihood_ratio, phase, power, worked_examples
from .study import Study

EXPERIMENTS = {
    module.__name__.rpartition(".")[2]: module
    for module in (worked_examples, full_null, power, phase, competitors, likelihood_ratio)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("-o", "--output", type=Path, required=True, help="folder for figures and tables")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1, help="multiplies every number of simulations")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    options = parser.parse_args()

    options.output.mkdir(parents=True, exist_ok=True)
    study = Study(options.output, options.seed, options.scale)
    for name in options.only:
        start = time.process_time()
        EXPERIMENTS[name].run(study)
        print(f"{name}: {time.process_time() - start:.0f} s of CPU", flush=True)
    print("\n" + study.write_tables())


if __name__ == "__main__":
    main()
