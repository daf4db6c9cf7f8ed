"""Each link's capacity, from two captures of tailgating probes."""

import numpy as np

from nettimer_py.active.tailgating.finding import MOST_PROBE_PACKETS, find_probes
from nettimer_py.active.tailgating.floors import find_floors
from nettimer_py.active.tailgating.hops import estimate_hops
from nettimer_py.active.tailgating.probes import read_probes
from nettimer_py.capacity.estimate import CONFIDENCES
from nettimer_py.errors import NettimerError, OptionError
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.results.columns import Columns, Labels, Result, identity


def links(source: PacketSource) -> Result:
    """One row for each link of the probes' path, from the sender on."""
    if len(source.tallies) != 2:
        raise OptionError("tailgating needs a sender capture and a receiver capture")
    found = find_probes(source)
    if not len(found.packets):
        raise NettimerError(
            "no tailgating pairs: no flow in both captures has a large packet with a small TTL "
            "followed by a small packet; `nettimer probe HOST --method tailgate` sends them"
        )
    capture = source.account()
    probes = read_probes(found.packets, capture["resolution_ns"])
    floors = find_floors(probes)
    hops = estimate_hops(probes, floors)

    if found.other_flows:
        capture["warnings"].append(
            f"{found.other_flows + 1} flows hold tailgating pairs, and the one with most was used; "
            "filter by host or port for another"
        )
    if found.cut_short:
        capture["warnings"].append(
            f"only the first {MOST_PROBE_PACKETS} packets of the probes' flow were used"
        )
    capture["probes"] = {
        "lone": len(probes.lone_bytes),
        "pairs": len(probes.pair_hop),
        "large_bytes": probes.large_bytes,
        "small_bytes": probes.small_bytes,
        "loss": probes.loss,
        "skew_ppm": round(1e6 * floors.skew, 3),
    }
    columns: Columns = {
        **identity(found.packets[:1].repeat(len(hops)), by_hosts=False),
        "hop": np.arange(1, len(hops) + 1),
        "capacity_bps": np.array([hop.capacity_bps for hop in hops]),
        "low_bps": np.array([hop.low_bps for hop in hops]),
        "high_bps": np.array([hop.high_bps for hop in hops]),
        "confidence": Labels(np.array([hop.confidence for hop in hops]), CONFIDENCES),
        "pairs": np.array([hop.pairs for hop in hops]),
        "clean_pairs": np.array([hop.clean_pairs for hop in hops]),
        "notes": Labels(np.arange(len(hops)), ["; ".join(hop.notes) for hop in hops]),
    }
    return Result("links", columns, capture)
