"""Other people's captures in every format, through the whole pipeline."""

import json

import pytest
from support import ROOT, need_programs

import nettimer_py as nt

FOLDER = ROOT.parent / "shared" / "public" / "formats"
ONLY_WIRESHARK_READS = ("snoop.snoop.gz", "netmon2.cap", "erf_ethernet.erf")
# No file states its path's capacity. All lie between a modem and a loopback device.
PLAUSIBLE_BPS = (9.6e3, 100e9)

if not FOLDER.is_dir():
    pytest.skip("the public captures in ../shared are absent", allow_module_level=True)

MANIFEST = {entry["file"]: entry for entry in json.loads((FOLDER / "manifest.json").read_text())}


@pytest.mark.filterwarnings("ignore::nettimer_py.errors.NettimerWarning")
@pytest.mark.parametrize("name", sorted(MANIFEST))
def test_rows_sum_to_the_manifest_and_no_answer_is_absurd(name):
    if name in ONLY_WIRESHARK_READS:
        need_programs("tshark")
    entry, flows = MANIFEST[name], nt.analyze(FOLDER / name)
    tcp, account = flows[flows["protocol"] == "tcp"], flows.attrs["capture"]
    assert tcp["packets"].sum() == entry["tcp_packets"]
    assert entry["tcp_payload_bytes"] in (None, tcp["payload_bytes"].sum())
    assert account["used"] == flows["packets"].sum()
    assert account["used"] + sum(account["skipped"].values()) == account["packets"]
    assert account["packets"] == entry["packets"]
    sure = flows[flows["confidence"].isin(["high", "medium"])]
    assert sure["capacity_bps"].between(*PLAUSIBLE_BPS).all()
    assert not (sure["throughput_bps"] > 1.1 * sure["capacity_bps"]).any()
