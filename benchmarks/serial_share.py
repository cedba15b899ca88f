"""The share of ``detect`` that no thread can take over, and the gain on many cores that this leaves.

    python benchmarks/serial_share.py CUBE

The command runs in this process as it would on many cores, but each threaded loop takes its tasks one at a
time, and times them. Each loop is then dealt to ideal cores, which share neither memory nor the interpreter.
So the gains are upper limits.
"""

import heapq
import sys
import tempfile
import time
from collections import defaultdict

START = time.perf_counter()
CORES = (2, 8, 32)


def on_cores(tasks, cores):
    """The time that tasks take if each goes to the first core that is free."""
    busy = [0.0] * cores
    for seconds in tasks:
        heapq.heapreplace(busy, busy[0] + seconds)
    return max(busy)


def main():
    import threadpoolctl

    from muse_empbh.cli import main as command
    from muse_empbh.pipeline import detection, runner
    from muse_empbh.resources import Resources

    loops, elapsed, current = defaultdict(list), {}, ["start-up and writing"]
    run_step, start_digest = runner._run, detection._start_digest

    def timed(function, *arguments):
        start = time.perf_counter()
        return function(*arguments), time.perf_counter() - start

    def in_turn(resources, function, items):
        outcomes = [timed(function, item) for item in items]
        if resources.threads > 1:
            loops[current[-1]].append([seconds for _, seconds in outcomes])
        return [result for result, _ in outcomes]

    def step(step, *arguments):
        current.append(step.name)
        record, elapsed[step.name] = timed(run_step, step, *arguments)
        current.pop()
        return record

    def digest(source, _):
        future, elapsed["digest"] = timed(start_digest, source, Resources(1))
        return future

    Resources.map, runner._run, detection._start_digest = in_turn, step, digest
    runner.threadpool_limits = lambda _: threadpoolctl.threadpool_limits(1)
    with tempfile.TemporaryDirectory() as folder:
        try:
            command(["detect", sys.argv[1], "-o", folder, "--no-report", "--threads", str(CORES[-1])])
        except SystemExit as stop:
            if stop.code:
                raise
    whole = time.perf_counter() - START
    elapsed[current[0]] = whole - sum(elapsed.values())
    del elapsed["digest"]  # it has a thread of its own, beside the stages

    serial = {name: seconds - sum(map(sum, loops[name])) for name, seconds in elapsed.items()}
    print(f"\n| stage | seconds | serial | on {CORES[-1]} cores |\n" + "| --- " * 4 + "|")
    for name, seconds in elapsed.items():
        at_best = serial[name] + sum(on_cores(tasks, CORES[-1]) for tasks in loops[name])
        print(f"| {name} | {seconds:.1f} | {serial[name]:.1f} | {at_best:.1f} |")
    alone = sum(serial.values())
    print(
        f"{alone:.1f} of {whole:.1f} s is serial: {alone / whole:.0%}, for a limit of {whole / alone:.1f} ×"
    )
    for cores in CORES:
        at_best = alone + sum(on_cores(tasks, cores) for stage in loops.values() for tasks in stage)
        print(f"{cores} cores: at most {whole / at_best:.2f} ×")


if __name__ == "__main__":
    main()
