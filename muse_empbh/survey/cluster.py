"""Run the fields on dask.distributed, which is an optional dependency."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import os
import pickle
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from types import ModuleType
from typing import Any

from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.survey._attempts import attempt
from muse_empbh.survey.fields import Outcome, Task

__all__ = ["connect", "local_cluster", "run_on"]

_LOCAL = "muse-empbh-local"  # the name of the clusters that we start, to which no job queue will add workers
_POLL_SECONDS = 0.2
_START_SECONDS = 120.0  # for all the local workers at once, from a cold network disk
_CLOSE_SECONDS = 15.0  # Dask kills a worker that has not closed in 5
_RESTART_SECONDS = 60.0  # a local worker is back in a few seconds, if it can start at all
_FRUITLESS_TRIES = 5  # times that Dask gives up on a field while none starts or ends: too many to be chance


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
    import dask

    with (
        # Or 15 s after a worker's death Dask drops it for good, if just then it is restarting once more.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "365 days"}),
        _bounded_cluster(
            name=_LOCAL,
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard, the scheduler would take port 8787 for its status pages.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            # In older versions, the workers would serve theirs on every interface.
            worker_dashboard_address="127.0.0.1:0",
            # Dask cannot spill a running field, so its limit could only kill it: --max-memory is the cap.
            memory_limit=0,
            # Workers log a traceback as the cluster closes; real failures come back as outcomes.
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def _bounded_cluster(**options: Any) -> Iterator[Any]:
    """A LocalCluster that starts and closes in a bounded time."""
    base: Any = _distributed().LocalCluster

    class Bounded(base):
        # Older versions of Dask would wait for ever for a worker that died as it started.
        def sync(self, *arguments: Any, callback_timeout: Any = None, **keywords: Any) -> Any:
            return super().sync(*arguments, callback_timeout=callback_timeout or _START_SECONDS, **keywords)

    try:
        cluster = Bounded(death_timeout=_START_SECONDS, **options)
    except (RuntimeError, TimeoutError, AssertionError) as error:
        raise InputError(
            "The local workers did not start. Pass fewer --workers, or, in a script, "
            'call run_survey under `if __name__ == "__main__":`.'
        ) from error
    try:
        yield cluster
    finally:
        # Dask fails an assertion if it closes a worker that is just being restarted.
        with contextlib.suppress(TimeoutError, AssertionError):
            cluster.close(_CLOSE_SECONDS)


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
    """The outcomes, as they finish. A dead worker's fields are repeated; one that kills each worker fails.

    Raises `InputError` if the scheduler goes away, or if workers cannot stay alive.
    """
    try:
        yield from _outcomes(client, tasks)
    except Exception as error:
        if isinstance(error, InputError) or (client.status == "running" and not isinstance(error, OSError)):
            raise
        raise InputError(f"The Dask scheduler has gone away. Start it again.{_resume(tasks)}") from error


def _outcomes(client: Any, tasks: Sequence[Task]) -> Iterator[Outcome]:
    distributed = _distributed()
    # Newer versions give up on a task in this way when a cluster has long been without workers.
    no_worker = getattr(distributed.scheduler, "NoWorkerError", ())
    ledger = f"muse-empbh-{uuid.uuid4().hex}"
    unsaved = {task.name for task in tasks if not os.path.exists(task.folder / "catalogue.fits")}
    fruitless: Counter[str] = Counter()

    def submit(task: Task) -> Any:
        # A new key each time, or the scheduler would answer with what it remembers of the last.
        return client.submit(attempt, task, ledger, key=(ledger, task.name, uuid.uuid4().hex))

    pending = {task.name: (task, submit(task)) for task in tasks}
    entries: dict[str, int | bytes] = {}
    watch = _watch_workers(client, _resume(tasks))
    try:
        while pending:
            next(watch)
            earlier, entries = entries, dict(client.get_metadata([ledger], {}))
            if entries != earlier:
                fruitless.clear()
            for name, (task, future) in list(pending.items()):
                if isinstance(entry := entries.get(name), bytes):
                    del pending[name]
                    client.set_metadata([ledger, name], b"")
                    outcome = pickle.loads(entry)
                    if outcome.status == "skipped" and name in unsaved:  # its worker saved it, and then died
                        outcome = dataclasses.replace(outcome, status="done")
                    yield outcome
                elif future.cancelled():
                    raise ConnectionError("The scheduler has dropped the survey's tasks.")
                elif future.status == "error":
                    error = future.exception()
                    if isinstance(error, distributed.KilledWorker):
                        fruitless[name] += 1
                    elif not isinstance(error, no_worker):
                        del pending[name]
                        yield Outcome.failure(name, task.cube, error)
                        continue
                    pending[name] = task, submit(task)
            if max(fruitless.values(), default=0) >= _FRUITLESS_TRIES:
                raise InputError(
                    "Dask's workers keep dying before they start a field. Check that they have enough memory "
                    f"and can import muse_empbh.{_resume(tasks)}"
                )
    finally:
        if pending and client.status == "running":
            client.cancel([future for _, future in pending.values()])


def _resume(tasks: Sequence[Task]) -> str:
    """Only a search saves its fields as they finish."""
    saved = " Finished fields are saved, and the same command resumes the survey."
    return "" if any(task.job for task in tasks) else saved


def _watch_workers(client: Any, resume: str) -> Iterator[None]:
    """Pause at each step. While there are no workers, say so, or stop if none can be expected."""
    local = getattr(client.cluster, "name", None) == _LOCAL
    empty_since = None
    while True:
        time.sleep(_POLL_SECONDS)
        if client.nthreads():
            empty_since = None
        elif empty_since is None:
            empty_since = time.monotonic()
            if not local:
                message = "The Dask cluster has no workers. Waiting for one: start some, or check the queue."
                warnings.warn(message, MuseEmpbhWarning, stacklevel=2)
        elif local and time.monotonic() - empty_since > _RESTART_SECONDS:
            raise InputError(
                "The local workers have died and do not restart, probably out of memory. "
                f"Pass fewer --workers, or --max-memory.{resume}"
            )
        yield
