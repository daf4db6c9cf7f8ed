"""The kernels' cache: what is wrong with it costs a compilation, and never a run."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from nettimer_py.pipeline import compiling
from nettimer_py.runtime import cache
from nettimer_py.runtime.kernels import kernel

RUN = """
import sys, numpy as np
from nettimer_py.capture.clock.jump_causes import is_smooth
from nettimer_py.capture.packets import PACKET
print(is_smooth(np.zeros(3, PACKET), 0), is_smooth(np.zeros(3, PACKET), 1), "numba" in sys.modules)
"""
as_root = pytest.mark.skipif(getattr(os, "geteuid", int)() != 0, reason="needs root, for chown")


def compiles(folder, setup=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    done = subprocess.run(
        [sys.executable, "-c", setup + RUN], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.split()[:2]) == (0, ["True", "False"]), done.stderr
    return done.stdout.split()[2] == "True"


@kernel
def describe(values, scale, negate):
    total = 0.0
    for row in range(values.shape[0]):
        total += scale * values[row, 1]
    return -total if negate else total, values.shape[0], total > 0


@pytest.mark.parametrize("view", [np.s_[:], np.s_[::-2], np.s_[:, 1:], np.s_[:0]])
def test_arrays_of_any_layout_and_scalars_pass_both_ways(view):
    values = np.arange(15.0).reshape(5, 3)[view]
    total = 0.5 * values[:, 1].sum()
    assert describe(values, np.float32(0.5), True) == (-total, len(values), total > 0)


@pytest.mark.parametrize("scale", [2, 2.0, np.uint8(2), np.int32(2), np.float32(2), np.float64(2)])
def test_any_kind_of_number_and_of_array_will_do(scale):
    values = np.asfortranarray(np.arange(6.0).reshape(3, 2)).view(np.recarray)
    values.flags.writeable = False
    assert describe(values, scale, np.False_) == (18.0, 3, True)


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="needs the bounds checks")
def test_an_index_out_of_bounds_is_raised():
    with pytest.raises(IndexError, match="describe"):
        describe(np.zeros((3, 1)), 1.0, False)


@pytest.mark.subprocess
def test_a_damaged_cache_is_mended(tmp_path):
    assert [compiles(tmp_path), compiles(tmp_path)] == [True, False]
    (file,) = (path for path in tmp_path.rglob("*") if path.is_file() and path.name != "locks")
    whole = file.read_bytes()
    for damaged in (b"", whole[:-1], whole[:200] + bytes(100) + whole[300:]):
        file.write_bytes(damaged)
        assert compiles(tmp_path)
    assert not compiles(tmp_path)
    file.unlink()
    file.mkdir()
    assert compiles(tmp_path)


@pytest.mark.subprocess
@pytest.mark.skipif(sys.platform == "win32", reason="needs locks")
def test_processes_that_need_the_same_kernel_compile_it_once(tmp_path):
    with ThreadPoolExecutor(3) as threads:
        assert sorted(threads.map(compiles, [tmp_path] * 3)) == [False, False, True]


@pytest.mark.subprocess
@pytest.mark.skipif(sys.platform == "win32", reason="needs locks")
def test_a_process_that_holds_a_kernel_for_good_only_delays_the_others(tmp_path):
    import fcntl

    (tmp_path / "nettimer").mkdir(0o700)
    with open(tmp_path / "nettimer" / "locks", "wb") as locks:
        fcntl.lockf(locks, fcntl.LOCK_EX)
        assert compiles(
            tmp_path, "from nettimer_py.runtime import cache; cache._LONGEST_WAIT_S = 1"
        )


@pytest.mark.subprocess
@pytest.mark.parametrize("stage", compiling.STAGES)
def test_the_first_runs_helpers_run_to_their_end(stage):
    module = "nettimer_py.pipeline.compiling_ahead"
    done = subprocess.run([sys.executable, "-m", module, stage], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_no_code_is_kept_where_others_could_write(tmp_path):
    shared, link, own = (tmp_path / name for name in ("shared", "link", "own"))
    shared.mkdir()
    shared.chmod(0o777)
    own.mkdir(0o700)
    link.symlink_to(own)
    assert cache._root(os.geteuid(), (shared, link, own)) == own


@as_root
def test_root_leaves_nothing_in_a_users_home(tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    os.chown(home, 1234, 1234)
    assert cache._root(0, (home / ".cache" / "nettimer", tmp_path / "own")) == tmp_path / "own"
    assert list(home.iterdir()) == []


@kernel
def extremes(one, other, third):
    return min(one, other), max(one, other), min(one, other, third), max((one, other, third))


@pytest.mark.parametrize(
    "numbers",
    [
        (3, -2, 7),
        (1.5, np.nan, 2.5),
        (np.nan, 1.5, 2.5),
        (np.uint32(4_000_000_000), -1, np.uint8(200)),
        (np.float32(0.5), 2, -np.inf),
    ],
)
def test_min_and_max_are_pythons(numbers):
    plain = [np.asarray(number).item() for number in numbers]
    expected = min(plain[:2]), max(plain[:2]), min(plain), max(plain)
    np.testing.assert_equal(extremes(*numbers), expected)


def test_compiling_leaves_numba_as_it_was():
    from numba.core.types.functions import BaseFunction

    from nettimer_py.runtime.codegen import drafting

    with pytest.raises(KeyError), drafting.remembering_operators():
        raise KeyError
    assert BaseFunction.get_call_type.__module__ == BaseFunction.__module__
