import threading
import time

import pytest

from muse_empbh.resources import Resources


def test_tasks_run_side_by_side_and_come_back_in_order():
    meeting = threading.Barrier(3, timeout=60)
    assert Resources(3).map(lambda k: (meeting.wait(), k)[1], range(9)) == list(range(9))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("error", [IndexError, KeyboardInterrupt])
def test_the_first_error_is_raised_once_no_task_runs(threads, error):
    started, ended = [], []

    def task(k):
        started.append(k)
        time.sleep(0.05 if k == 4 else 0.001)
        ended.append(k)
        if k >= 4:
            raise error(k)

    with pytest.raises(error, match=r"^4$"):
        Resources(threads).map(task, range(100))
    assert sorted(started) == sorted(ended)
    assert len(started) <= 4 + threads
