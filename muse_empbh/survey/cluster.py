"""Run the fields on dask.distributed, which is an optional dependency."""

from __future__ import annotations

import contextlib
import logging
import uuid
from collections.abc import Generator, Iterator, Sequence
from types import ModuleType
from typing import Any

from muse_empbh.errors import InputError
from muse_empbh.survey.fields import Outcome, Task, run_task

__all__ = ["connect", "local_cluster", "run_on"]


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--workers and --scheduler need Dask. Install it with: pip install 'dask[distributed]'"
        ) from None
    return distributed


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """A client of ``workers`` processes, which listen on loopback only and each take one field at a time."""
    distributed = _distributed()
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard, the scheduler would take port 8787 for its status pages.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            # Dask cannot spill a running field, so its limit could only kill it: --max-memory is the cap.
            memory_limit=0,
            # Workers log a traceback as the cluster closes; real failures come back as outcomes.
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def connect(address: str) -> Any:
    """A client of a scheduler that is running. Use it as a context manager."""
    try:
        return _distributed().Client(address, set_as_default=False)
    except InputError:
        raise
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the one that `dask scheduler` prints."
        ) from None


def run_on(client: Any, tasks: Sequence[Task]) -> Generator[Outcome]:
    """The outcomes, as they finish. Dask gives the field of a dead worker to another."""
    distributed = _distributed()
    run = uuid.uuid4().hex  # or the scheduler would answer with what it remembers of an earlier survey
    pending = {client.submit(run_task, task, key=(f"field-{run}", task.name)): task for task in tasks}
    try:
        for future in distributed.as_completed(list(pending), loop=client.loop):
            task = pending.pop(future)
            try:
                yield future.result()
            except distributed.KilledWorker:
                advice = "Every worker that took this field died, probably out of memory. Pass --max-memory."
                yield Outcome.failure(task.name, task.cube, InputError(advice))
            except Exception as error:
                yield Outcome.failure(task.name, task.cube, error)
    finally:
        if pending:
            client.cancel(list(pending))
