import threading

import pytest

from nettimer_py.runtime.workers import Workers


def test_whoever_waits_takes_the_jobs_that_no_thread_has_begun():
    workers, begun, freed = Workers(1, "test"), threading.Event(), threading.Event()
    blocked = workers.begin(lambda: begun.set() or freed.wait(10))
    assert begun.wait(10)
    freeing = workers.begin(lambda: freed.set() or threading.current_thread())
    assert workers.result(blocked)
    assert workers.result(freeing) is threading.current_thread()
    workers.close()


def test_a_job_s_error_reaches_the_one_who_asks_for_that_job():
    workers = Workers(1, "test")
    failing, sound = workers.begin(lambda: 1 / 0), workers.begin(lambda: 7)
    assert workers.result(sound) == 7
    with pytest.raises(ZeroDivisionError):
        workers.result(failing)
    workers.close()
