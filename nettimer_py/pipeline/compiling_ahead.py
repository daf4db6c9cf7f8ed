"""A helper process of the first run: fill the cache with the kernels of one later stage."""

import gc
import sys
from itertools import chain

import numpy as np

from nettimer_py.capacity.auto.buckets.replay import fit_buckets
from nettimer_py.capacity.auto.method import Auto
from nettimer_py.capacity.causes import spells
from nettimer_py.capture.packets import PACKET, UDP
from nettimer_py.flows.samples import ADJACENT, BLOCK, PAIR, SAMPLE, Blocks
from nettimer_py.flows.table import FlowTable

_COUNT, _GAP_NS = 20, 1001


def _table() -> None:
    packets = np.zeros(_COUNT, PACKET)
    packets["time_ns"] = packets["ip_id"] = _GAP_NS * np.arange(_COUNT)
    packets[["protocol", "ip_bytes", "payload_bytes"]] = UDP, 1500, 1472
    table = FlowTable(by_hosts=False, max_flows=2)
    list(chain(table.add(packets), table.finish()))  # which also compiles what a long run needs
    # The estimator takes longer, and comes to these last.
    fit_buckets(_one_block(), np.arange(0))
    spells.measure(_one_block())


def _estimator() -> None:
    Auto(whole_flows=True).estimate_blocks(_one_block())


def _one_block() -> Blocks:
    blocks, samples = np.zeros(1, BLOCK), np.zeros(_COUNT, SAMPLE)
    blocks["stop"], samples["time_ns"] = _COUNT, _GAP_NS * np.arange(_COUNT)
    samples[["link_gap_ns", "ip_bytes", "segments", "flags"]] = _GAP_NS, 1500, 1, ADJACENT | PAIR
    return Blocks(blocks, samples)


if __name__ == "__main__":
    gc.disable()  # it ends soon, and numba makes many objects
    {"table": _table, "estimator": _estimator}[sys.argv[1]]()
