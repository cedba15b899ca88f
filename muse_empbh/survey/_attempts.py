"""A field's attempts, as a worker makes them.

Dask charges a worker's death to every task that was sent there, started or not, so the fields keep their own
account. It is a ledger in the scheduler's metadata, which outlives any worker. A field's entry is the number
of times it has started, and then its pickled outcome.
"""

import contextlib
import pickle
import threading
from collections.abc import Iterator

from muse_empbh.errors import InputError
from muse_empbh.survey.fields import Outcome, Task, run_task

# One start in company and three alone: as many deaths as Dask allows a task by default.
_STARTS = 4

_turns = threading.Condition()
_running: list[bool] = []  # for each field that is running in this process, whether it must be alone


def attempt(task: Task, ledger: str) -> None:
    """Enter the field's outcome in the ledger. Dask may call this any number of times."""
    from distributed import get_worker
    from distributed.utils import sync

    worker, keys = get_worker(), [ledger, task.name]
    starts = sync(worker.loop, worker.scheduler.get_metadata, keys=keys, default=0)
    if isinstance(starts, bytes):
        return
    # A field that was cut short has the process to itself, so that another death can only be its own.
    with _turn(alone=starts > 0):
        if starts < _STARTS:
            sync(worker.loop, worker.scheduler.set_metadata, keys=keys, value=starts + 1)
            outcome = run_task(task)
        else:
            advice = "Every worker that took this field died, probably out of memory. Pass --max-memory."
            outcome = Outcome.failure(task.name, task.cube, InputError(advice))
        sync(worker.loop, worker.scheduler.set_metadata, keys=keys, value=pickle.dumps(outcome))


@contextlib.contextmanager
def _turn(alone: bool) -> Iterator[None]:
    with _turns:
        _turns.wait_for(lambda: not (_running if alone else any(_running)))
        _running.append(alone)
    try:
        yield
    finally:
        with _turns:
            _running.remove(alone)
            _turns.notify_all()
