"""Score one contender, or compare several with the first, on the same mock fields.

    python -m benchmarks.scoreboard                 # the working tree
    python -m benchmarks.scoreboard main .          # the working tree against a commit
    python -m benchmarks.scoreboard . .:mine.toml   # a recipe against the default one

The exit status is 1 if the last contender misses the FDR where the first does not, or by more than the first.
docs/contributing.md explains the columns.
"""

import argparse
import re
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.scoreboard.contenders import Contender
from benchmarks.scoreboard.judging import ALPHA, Score, judge
from benchmarks.scoreboard.situations import SITUATIONS, make_field
from benchmarks.scoreboard.tables import difference_table, purity_failures, score_table
from muse_empbh import InputError

_DEVELOPMENT_SEEDS, _REPORTING_SEEDS = range(0, 1000), range(1000, 2000)
"""Nothing may be chosen or fitted on the second range, so that the figures from it are honest."""


def score_field(contenders, task):
    """Each contender's `Score` on one field."""
    name, seed = task
    field, options = make_field(name, seed), SITUATIONS[name].options
    # They take turns to go first, which may cost or save some time.
    order = contenders[::-1] if seed % 2 else contenders
    with tempfile.TemporaryDirectory() as folder:
        arguments = field.write(folder) | options | {"alpha": ALPHA}
        replies = {contender: contender.search(arguments) for contender in order}
    per_source = options.get("per") == "source"
    return [judge(*replies[c], field.truth, per_source) if replies[c] else Score() for c in contenders]


def play(contenders, names, seeds, processes):
    """For each contender, the scores of each situation, seed by seed."""
    tasks = [(name, seed) for seed in seeds for name in names]
    scores = [{name: [] for name in names} for _ in contenders]
    with ProcessPoolExecutor(processes) as pool:
        for (name, seed), outcomes in zip(
            tasks, pool.map(partial(score_field, contenders), tasks), strict=True
        ):
            for own, outcome in zip(scores, outcomes, strict=True):
                own[name].append(outcome)
            if name == names[-1]:
                print(f"Seed {seed - seeds[0] + 1} of {len(seeds)} is done.", file=sys.stderr)
    return scores


def parse_arguments():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.scoreboard", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("contenders", nargs="*", default=["."], metavar="COMMIT[:RECIPE]")
    parser.add_argument("--seeds", type=int, default=5, help="fields for each situation (default 5)")
    parser.add_argument("--report", action="store_true", help="use the seeds that are kept for reporting")
    parser.add_argument("--only", default="", metavar="REGEX", help="run only the situations that match")
    parser.add_argument("--processes", type=int, default=2, help="fields searched at once (default 2)")
    args = parser.parse_args()
    seeds = _REPORTING_SEEDS if args.report else _DEVELOPMENT_SEEDS
    if not 1 <= args.seeds <= len(seeds) or args.processes < 1:
        parser.error(f"give 1 to {len(seeds)} seeds, and at least one process")
    try:
        names = [name for name in SITUATIONS if re.search(args.only, name)]
        contenders = [Contender.parse(text) for text in args.contenders]
    except (InputError, re.error) as error:
        parser.error(str(error))
    if not names:
        parser.error(f"no situation matches {args.only!r}. They are: {', '.join(SITUATIONS)}")
    return contenders, names, seeds[: args.seeds], args.processes


def main():
    contenders, names, seeds, processes = parse_arguments()
    scores = play(contenders, names, seeds, processes)
    print(f"Seeds {seeds[0]} to {seeds[-1]}.")
    for contender, own in zip(contenders, scores, strict=True):
        print(f"\n## {contender.label}\n\n{score_table(own, scores[0])}")
    for contender, own in zip(contenders[1:], scores[1:], strict=True):
        print(f"\n## {contender.label} less {contenders[0].label}\n\n{difference_table(own, scores[0])}")
    failures = purity_failures(scores[-1], scores[0] if len(scores) > 1 else None)
    print(
        f"\nThe purity gate fails on: {', '.join(failures)}." if failures else "\nThe purity gate is passed."
    )
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
