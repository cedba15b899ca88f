"""A first run's kernels, compiled side by side.

numba compiles one function at a time in a process. So other processes share the work, and hand it over
through numba's cache. ``kernels.json`` lists the kernels that each stage calls, with their arguments' types.
Any that it misses is compiled when it is first called.
"""

import contextlib
import gc
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from muse_empbh.jit import COMPILING
from muse_empbh.resources import Resources

KERNELS = Path(__file__).with_name("kernels.json")
_MOST_HELPERS = 3
"""Processes beside this one. With more, the largest kernel would set the time."""


class _Job(NamedTuple):
    stage: str
    kernel: Any
    signature: tuple[Any, ...]


def compile_stages(stages: Sequence[str], resources: Resources) -> None:
    """Load the kernels of these stages from the cache, or compile them all if one is not there."""
    # Each helper takes a CPU, and half a gigabyte.
    if not COMPILING or resources.threads == 1 or resources.max_memory:
        return
    jobs = _jobs(stages)
    for _, kernel, signature in jobs:
        if kernel.stats.cache_path is None:  # nowhere to write, and so no way to hand over
            return
        if signature not in kernel.signatures:
            kernel.compile(signature)
            if kernel.stats.cache_misses[signature]:
                break
    else:
        return
    with tempfile.TemporaryDirectory() as claims, contextlib.ExitStack() as stack:
        count = min(resources.threads - 1, _MOST_HELPERS)
        helpers = [stack.enter_context(_helper(claims, rank + 1, stages)) for rank in range(count)]
        _take_share(claims, jobs, 0)
        for helper in filter(None, helpers):
            helper.wait()


def describe(kind: Any) -> Any:
    """A numba type as ``kernels.json`` holds it."""
    if record := getattr(kind, "instance_class", None):
        return {f"{record.__module__}:{record.__name__}": [*map(describe, kind)]}
    if members := getattr(kind, "types", None):
        return [*map(describe, members)]
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + ("" if kind.mutable else " readonly")
    return str(kind)


def _type(described: Any) -> Any:
    if isinstance(described, dict):
        [(name, fields)] = described.items()
        return types.BaseTuple.from_types([*map(_type, fields)], resolve_name(name))
    if isinstance(described, list):
        return types.BaseTuple.from_types([*map(_type, described)])
    name, *array = described.split()
    scalar = numba.from_dtype(np.dtype(name))
    return types.Array(scalar, int(array[0]), array[1], "readonly" in array) if array else scalar


def _jobs(stages: Sequence[str]) -> list[_Job]:
    listed = json.loads(KERNELS.read_text())
    return [
        _Job(stage, resolve_name(name), tuple(map(_type, kinds)))
        for stage, name, kinds in listed
        if stage in stages
    ]


def _take_share(claims: str, jobs: list[_Job], rank: int) -> None:
    """Compile each job that no other process has claimed.

    The last stages take longest, and their kernels share parts. So each process starts on one of them.
    """
    backwards = list(enumerate(jobs))[::-1]
    stages = [job.stage for _, job in backwards]
    distinct = list(dict.fromkeys(stages))
    first = stages.index(distinct[rank % len(distinct)])
    for number, (_, kernel, signature) in backwards[first:] + backwards[:first][::-1]:
        try:
            os.mkdir(os.path.join(claims, str(number)))
        except OSError:
            continue
        kernel.compile(signature)


def _help(claims: str, rank: str, *stages: str) -> None:
    gc.set_threshold(200_000)  # as the command does: compiling makes millions of lasting objects
    _take_share(claims, _jobs(stages), int(rank))
    os._exit(0)  # the cache is written, and freeing them would keep the run waiting


@contextlib.contextmanager
def _helper(claims: str, rank: int, stages: Sequence[str]) -> Iterator[subprocess.Popen[bytes] | None]:
    """A process that takes its share. If it fails, this one compiles what it left, when that is needed."""
    program = f"import sys, {__name__} as c; c._help(*sys.argv[1:])"
    command, nowhere = [sys.executable, "-P", "-c", program, claims, str(rank), *stages], subprocess.DEVNULL
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    try:
        process = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere, env=environment)
    except OSError:
        yield None
        return
    try:
        yield process
    finally:
        process.kill()
        process.wait()
