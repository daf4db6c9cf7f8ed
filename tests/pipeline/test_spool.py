"""Rows that went through a temporary file come out as those that were held whole."""

import tempfile

import numpy as np
import pandas as pd
import pytest
from support import limit_temporary_files, links, merged

import nettimer_py as nt
from nettimer_py.cli import main
from nettimer_py.pipeline import spool
from nettimer_py.simulator.capture import Packet
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

pytestmark = pytest.mark.filterwarnings("ignore::nettimer_py.NettimerWarning")


@pytest.fixture
def crowd(save):
    """The transfers outlast the flood's flows, so rows end in another order than they begin."""
    sizes = [(20, 3000, 300, 300, 8)[n % 5] if n < 5 else 40 + 30 * (n % 4) for n in range(18)]
    plans = [
        Transfer(segments=segments, sport=2000 + n, src=f"192.0.2.{n + 1}", start_s=n / 20)
        for n, segments in enumerate(sizes)
    ]
    times_s = np.linspace(0, 1, 600)
    flood = [Packet(t, f"10.0.{n % 200}.1", n + 1, "10.0.0.2", 80) for n, t in enumerate(times_s)]
    return str(save(merged(flood, *(tcp_transfer(links(), plan)[-1] for plan in plans))))


@pytest.fixture
def files(monkeypatch):
    """The temporary files that get made."""
    made, make = [], tempfile.TemporaryFile

    def noted(**options):
        file = make(**options)
        made.extend([file] * ("prefix" in options))
        return file

    monkeypatch.setattr(tempfile, "TemporaryFile", noted)
    return made


def printed(capsys, *words):
    assert main(["analyze", "--max-flows=60", *words]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize(
    "flags",
    [
        ["--format=csv", "--community-id"],
        ["--format=json"],
        ["--format=jsonl", "--group-by=hosts"],
        ["--format=table"],
        ["--format=table", "--all"],
    ],
)
def test_pages_print_as_the_whole_does(crowd, capsys, monkeypatch, files, flags):
    whole = printed(capsys, crowd, *flags)
    assert not files
    monkeypatch.setattr(spool, "MOST_HELD_ROWS", 50)
    assert printed(capsys, crowd, *flags) == whole
    assert files and all(file.closed for file in files)


@pytest.mark.parametrize("flags", [[], ["--max-flows=60"], ["--method=nettimer"]])
def test_a_report_from_pages_is_that_from_the_whole(crowd, monkeypatch, files, tmp_path, flags):
    def page():
        assert main(["report", crowd, "-o", str(tmp_path / "report.html"), *flags]) == 0
        return (tmp_path / "report.html").read_text()

    whole = page()
    assert not files and "of the 636." in whole
    monkeypatch.setattr(spool, "MOST_HELD_ROWS", 7)
    assert page() == whole
    assert files and all(file.closed for file in files)


def test_parquet_in_pages_is_the_data_frame(crowd, capsys, monkeypatch, files, tmp_path):
    monkeypatch.setattr(spool, "MOST_HELD_ROWS", 50)
    printed(capsys, crowd, "-o", str(tmp_path / "flows.parquet"))
    stored, frame = pd.read_parquet(tmp_path / "flows.parquet"), nt.analyze(crowd, max_flows=60)
    pd.testing.assert_frame_equal(stored, frame, check_exact=True)
    assert stored.attrs == frame.attrs and files


@pytest.mark.parametrize("room_bytes", [None, 0, 10_000, 50_000])
def test_no_row_is_lost_where_the_file_cannot_be_written(crowd, capsys, monkeypatch, room_bytes):
    whole = printed(capsys, crowd, "--format=csv")
    monkeypatch.setattr(spool, "MOST_HELD_ROWS", 50)
    limit_temporary_files(monkeypatch, room_bytes)
    assert printed(capsys, crowd, "--format=csv") == whole
