"""However the command ends, no copy of a capture stays in the temporary folder."""

import os
import signal
import subprocess

import pytest
from support import NETTIMER, SAMPLES, need_programs

# Far more than a pipe holds: once it is written, most of it is in the copy.
BULK = bytes(4 << 20)
PCAP = (SAMPLES / "receiver.pcap").read_bytes() + BULK
NETWORK_MONITOR = b"GMBU" + BULK  # tshark must seek in it


def left_behind(tmp_path, words, content, ending):
    (temporary := tmp_path / "temporary").mkdir()
    environment = {**os.environ, "TMPDIR": str(temporary)}
    with subprocess.Popen([*NETTIMER, *words], stdin=subprocess.PIPE, env=environment) as process:
        process.stdin.write(content)
        process.stdin.flush()
        process.send_signal(ending)
    assert process.returncode != 0
    return [path for path in temporary.rglob("*") if path.is_file()]


@pytest.mark.subprocess
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGHUP, signal.SIGINT, signal.SIGKILL])
def test_a_report_of_a_pipe(tmp_path, ending):
    assert not left_behind(tmp_path, ["report", "-", "-o", tmp_path / "r.html"], PCAP, ending)


@pytest.mark.subprocess
def test_a_pipe_that_is_copied_for_tshark(tmp_path):
    need_programs("tshark")
    assert not left_behind(tmp_path, ["-"], NETWORK_MONITOR, signal.SIGKILL)
