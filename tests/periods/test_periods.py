"""A flow's time, period by period: idle time, and causes that follow each other."""

from dataclasses import replace

import numpy as np
import pytest
from support import main_flow

import nettimer_py as nt
from nettimer_py.capture.packets import SYN
from nettimer_py.simulator.capture import Packet
from nettimer_py.simulator.path import Link
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

PATH = [Link(1e9, 0.002), Link(1e7, 0.003)]
TAPS = [0, -1]


def one_after_another(tap, *transfers):
    """On one connection."""
    packets, seq = [], transfers[0].first_seq
    for transfer in transfers:
        own = tcp_transfer(PATH, replace(transfer, first_seq=seq))[tap]
        packets += [packet for packet in own if not (packets and packet.flags & SYN)]
        seq += transfer.segments * transfer.mss
    return packets


@pytest.mark.parametrize("tap", TAPS)
@pytest.mark.parametrize("pause_s", [4, 30, 3000])
def test_idle_time_is_no_cause_and_lowers_no_throughput(save, tap, pause_s):
    answers = [Transfer(segments=500, start_s=n * pause_s) for n in range(3)]
    row = main_flow(save(one_after_another(tap, *answers)))
    assert row["limited_by"] == "link"
    assert row["throughput_bps"] == pytest.approx(1e7, rel=0.1)


def test_messages_have_their_pauses_in_their_throughput(save):
    ends = "192.0.2.1", 4000, "198.51.100.1", 4002
    row = main_flow(save([Packet(5.0 * n, *ends, 972, 17, ip_id=n + 1) for n in range(40)]))
    assert row["throughput_bps"] == pytest.approx(1600, rel=0.01)


@pytest.mark.parametrize("tap", TAPS)
@pytest.mark.parametrize(("paced_s", "cause"), [(2, "link"), (7, "sender")])
def test_a_row_has_the_cause_that_lasted_longest(save, tap, paced_s, cause):
    paced = Transfer(segments=167 * paced_s, pace_bps=2e6)
    capture = save(one_after_another(tap, paced, Transfer(segments=3400, start_s=paced_s)))
    seconds = nt.timeline(capture, interval=1)
    causes = seconds["limited_by"][seconds["dport"] == 443].tolist()
    assert causes[: paced_s - 1] == ["sender"] * (paced_s - 1)
    assert causes[paced_s : paced_s + 4] == ["link"] * 4
    assert main_flow(capture)["limited_by"] == cause


@pytest.mark.parametrize("interval", [0.03, 0.4, 1, 7])
def test_intervals_hold_all_of_the_data(save, interval):
    packets = one_after_another(-1, Transfer(segments=900), Transfer(segments=900, start_s=5))
    rows = nt.timeline(save(packets), interval=interval)
    rows = rows[rows["dport"] == 443]
    lengths_s = np.full(len(rows), float(interval))
    lengths_s[-1] -= (rows["time"].iloc[-1] - main_flow(save(packets))["end"]).total_seconds()
    carried_bytes = (rows["throughput_bps"] * lengths_s).sum() / 8
    assert carried_bytes == pytest.approx(1800 * 1500, rel=0.01)
