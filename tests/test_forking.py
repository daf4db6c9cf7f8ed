"""Jobs shared among copies of a process. Each runs in a new one, which has a single thread."""

import subprocess
import sys
import textwrap

import pytest

pytestmark = [pytest.mark.subprocess, pytest.mark.skipif(sys.platform != "linux", reason="forks")]


def printed(code):
    start = "import os\nfrom nettimer_py.runtime import forking\nforking.CORES = 3\n"
    command = [sys.executable, "-c", start + textwrap.dedent(code)]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout


def test_results_come_in_order_from_several_processes():
    assert (
        printed("""
        done = forking.side_by_side([lambda n=n: (n, os.getpid(), "x" * 10**6) for n in range(7)])
        print([one[0] for one in done], len({one[1] for one in done}), forking.side_by_side([]))
    """)
        == "[0, 1, 2, 3, 4, 5, 6] 3 []\n"
    )


def test_an_error_in_a_copy_is_raised_here():
    assert (
        printed("""
        try:
            forking.side_by_side([lambda: 1, lambda: 1 / 0])
        except ZeroDivisionError:
            print("raised")
    """)
        == "raised\n"
    )


def test_the_work_is_done_here_if_no_copy_can_be_made():
    assert (
        printed("""
        def refuse():
            raise BlockingIOError
        os.fork = refuse
        print(forking.side_by_side([os.getpid] * 3) == [os.getpid()] * 3)
    """)
        == "True\n"
    )


def test_a_process_with_threads_is_not_copied():
    assert (
        printed("""
        import threading
        threading.Thread(target=threading.Event().wait, daemon=True).start()
        print(forking.side_by_side([os.getpid] * 3) == [os.getpid()] * 3)
    """)
        == "True\n"
    )
