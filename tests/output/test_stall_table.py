"""The default table leads with the stalls that mattered, and hides no diagnosis."""

import re
import shutil
import subprocess
from dataclasses import replace

import pytest
from named import download, written
from support import SAMPLES, links, merged

import nettimer_py as nt
from nettimer_py.capture.packets import ACK, SYN
from nettimer_py.cli import main
from nettimer_py.simulator.capture import Packet
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

IPV4 = "192.0.2.7", "198.51.100.9"
IPV6 = "2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff", "3fff:123:4567:89ab:cdef:1234:5678:9abc"


def exchange(wait_s, hosts=IPV4, port=50000):
    """Six packets at the client: a handshake, a request, its ACK, and the answer after a wait."""
    up = Packet(0, hosts[0], port, hosts[1], 80, seq=101, ack=501)
    down = Packet(0, hosts[1], 80, hosts[0], port, seq=501, ack=301, ttl=55)
    return [
        replace(up, seq=100, ack=0, flags=SYN),
        replace(down, time_s=0.02, seq=500, ack=101, flags=SYN | ACK),
        replace(up, time_s=0.0201),
        replace(up, time_s=0.0202, payload_bytes=200),
        replace(down, time_s=0.0402),
        replace(down, time_s=0.0402 + wait_s, payload_bytes=900),
    ]


def lost_request(port):
    """A request that is sent four times, and never acknowledged."""
    *opening, request = exchange(0, port=port)[:4]
    return opening + [replace(request, time_s=at_s) for at_s in (0.0202, 0.3, 0.9, 2.1)]


def table(capsys, *words):
    main([*map(str, words)])
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 80
    return text


def first_filter(text):
    return re.search(r"filter: ((?:.*&&\n)*.*)", text)[1]


@pytest.mark.parametrize("hosts", [IPV4, IPV6])
def test_six_packets_show_a_slow_server(save, capsys, hosts):
    path = save(exchange(2, hosts))
    text = table(capsys, path)
    assert text.startswith("The server kept the client waiting: 2 s, 98% of the connection's time.")
    for printed in (text, table(capsys, "events", path)):
        assert " ".join(first_filter(printed).split()) == nt.events(path)["filter"][0]
    assert "waiting: 2 s" in table(capsys, path, "--group-by", "hosts")


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
def test_wireshark_takes_a_filter_with_its_line_breaks(save, capsys):
    path = save(merged(exchange(2, IPV6), exchange(0.01, IPV6, port=50001)))
    display_filter = first_filter(table(capsys, path))
    command = ["tshark", "-r", path, "-Y", display_filter, "-T", "fields", "-e", "tcp.stream"]
    streams = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "\n" in display_filter and len(streams) > 1 and set(streams) == {"0"}


def test_a_wait_beside_a_large_transfer_is_counted(save, capsys):
    text = table(capsys, save(merged(exchange(2), tcp_transfer(links())[-1])))
    assert text.startswith("flow") and "1 server wait." in text and IPV4[0] not in text


def test_timeouts_lead_however_small_their_flow_and_few_are_listed(save, capsys):
    lost = [lost_request(port) for port in range(50000, 50010)]
    text = table(capsys, save(merged(*lost, tcp_transfer(links())[-1])))
    assert text.count("TCP waited to retransmit") == 3 and "7 timeouts" in text
    assert text.startswith("TCP waited") and "192.0.2.1:40000 > 198.51.100.1:443" in text


def test_a_cause_is_listed_without_a_capacity(save, capsys):
    path = save(tcp_transfer(links(), Transfer(segments=5, window=1, ack_every=1))[0])
    largest = nt.analyze(path).sort_values("payload_bytes").iloc[-1]
    assert largest["confidence"] == "none" and largest["limited_by"] != "unknown"
    assert "192.0.2.1:40000 > 198.51.100.1:443" in table(capsys, path)


@pytest.mark.parametrize("name", ["browsing", "several_flows", "sender"])
def test_an_ordinary_capture_raises_no_alarm(capsys, name):
    text = table(capsys, SAMPLES / f"{name}.pcap")
    assert text.startswith(("line", "flow")) and "filter:" not in text


@pytest.mark.parametrize("name", ["video.example.org", ".".join(["a" * 60] * 3) + ".example.org"])
def test_a_flow_has_its_servers_name_however_long(tmp_path, capsys, name):
    text = table(capsys, written(tmp_path / "named.pcap", download(1, name)))
    assert re.search(r"from\s\S+\.example\.org", text)
