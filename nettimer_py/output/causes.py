"""What held a transfer back, as a sentence with its evidence and what would help."""

import math

from nettimer_py.options.probe import PROBE_METHODS
from nettimer_py.output.cells import Row, as_printed
from nettimer_py.results.wording import BLOATED_S, after_burst, duration, rate, size

# A queueing delay is mentioned if it is over this time, and this share of the RTT.
_LONG_QUEUE_S, _LONG_QUEUE_SHARE = 0.002, 0.25
# Under this share of window / RTT, the window's size is not the limit: the application read slowly.
_WINDOW_EXPLAINS = 0.6
_FILLS_ALONE = 0.7  # of the capacity; with less, the flow filled the link only in part
_OVER_THE_WINDOW = 1.1  # of window / RTT; a flow that got more had a larger window at other times
_LEAST_PRINTED_LOSS = 0.0005  # less would read as 0.0%


def explain(row: Row) -> list[str]:
    """A sentence on the cause and one on the queueing delay, each only if it is known."""
    row = as_printed(row)
    cause = (
        _SENTENCE_OF_CAUSE[row["limited_by"]](row)
        if row["limited_by"] in _SENTENCE_OF_CAUSE
        else ""
    )
    return [sentence for sentence in (cause, _queue(row)) if sentence]


def _over_round_trip(row: Row) -> str:
    return (
        "" if math.isnan(row["rtt_s"]) else f" over this {duration(1e9 * row['rtt_s'])} round trip"
    )


def _link(row: Row) -> str:
    flags = row["flags"].split()
    what, remedy = ("shaper", "a higher limit") if "shaped" in flags else ("link", "a faster link")
    # After a change the capacity is the last rate, and the flow may have filled a slower one.
    least_bps = row["slowest_bps" if "changed" in flags else "capacity_bps"]
    together = ", for a time or with the capture's other flows" * (
        row["throughput_bps"] < _FILLS_ALONE * least_bps
    )
    if "varying" in flags:
        return f"The link was full{together}, and its rate moved: only a faster link would help."
    changed = ", whose rate changed" * ("changed" in flags)
    return f"It filled the {what}{changed}{together}: only {remedy} would help."


def _other_traffic(row: Row) -> str:
    is_last_rate = "changed" in row["flags"].split()  # which the whole flow did not have
    if is_last_rate or not row["throughput_bps"] < row["capacity_bps"]:
        return (
            "For most of the time packets queued while this flow got well under the link's rate: "
            "traffic outside the capture seems to have taken the rest."
        )
    if row["confidence"] == "low":
        return (
            f"Packets queued while this flow got {rate(row['throughput_bps'])}, which is likely "
            "well under the link's rate: traffic outside the capture seems to have taken the rest."
        )
    return (
        f"The link was full, but this flow got {rate(row['throughput_bps'])} of its "
        f"{rate(row['capacity_bps'])}: traffic outside the capture took the rest. Less of that, "
        "or a fair queue, would help."
    )


def _loss(row: Row) -> str:
    lost = (
        "Packets were"
        if not row["loss_share"] > _LEAST_PRINTED_LOSS
        else f"{row['loss_share']:.1%} of packets were"
    )
    if _queue(row):
        return (
            f"{lost} lost, and waiting to retransmit them kept TCP to "
            f"{rate(row['throughput_bps'])}. Look for outages, a faulty line or a weak radio."
        )
    return (
        f"{lost} lost with no queue to explain it, which kept TCP to "
        f"{rate(row['throughput_bps'])}{_over_round_trip(row)}. "
        "Look for a faulty line or a weak radio."
    )


def _reordering(row: Row) -> str:
    return (
        "Packets arrived out of order, and the sender took them for lost and slowed down to "
        f"{rate(row['throughput_bps'])}{_over_round_trip(row)}. "
        "Look for bonded links, or load balancing that splits one flow over several paths."
    )


def _black_hole(row: Row) -> str:
    return (
        "Large packets were lost while small ones passed: an MTU black hole. Let ICMP's "
        '"too big" reach the sender, or clamp the MSS where the MTU shrinks.'
    )


def _policer(row: Row) -> str:
    beyond = "its rate" if math.isnan(row["policed_bps"]) else rate(row["policed_bps"])
    beyond += after_burst(row["policer_burst_bytes"])
    return (
        f"A policer dropped what came faster than {beyond}. A higher limit would help, "
        "and pacing just under it would avoid the losses."
    )


def _receiver(row: Row) -> str:
    window_bytes, rtt_s = row["window_bytes"], row["rtt_s"]
    allowed_bps = 8 * window_bytes / rtt_s if rtt_s > 0 else math.nan
    if math.isnan(allowed_bps) or row["throughput_bps"] > _OVER_THE_WINDOW * allowed_bps > 0:
        return "The receive window was full: a larger buffer or a faster reader would help."
    if not window_bytes or row["throughput_bps"] < _WINDOW_EXPLAINS * allowed_bps:
        return "The receiver's window kept closing: its application needs to read faster."
    return (
        f"The receive window of {size(window_bytes)} "
        f"allows {rate(allowed_bps)}{_over_round_trip(row)}. "
        "A larger receive buffer would help, or a faster reader if that is what keeps it small."
    )


def _sender(row: Row) -> str:
    if row["protocol"] != "tcp":  # probes leave the path room on purpose
        is_probe = row["method"] in PROBE_METHODS
        return "" if is_probe else "The path had room, but the sender sent no more."
    return (
        "For much of the time the window was open and the path had room, but the sender sent no "
        "more. Look at its application, rate cap, pacing and send buffer."
    )


def _slow_start(row: Row) -> str:
    return (
        f"It ended while TCP was still speeding up{_over_round_trip(row)}. "
        "A longer transfer, a reused connection or a nearer server would help."
    )


def _queue(row: Row) -> str:
    delay_s = row["queue_delay_s"]
    if not delay_s > _LONG_QUEUE_S or delay_s < _LONG_QUEUE_SHARE * row["rtt_s"]:
        return ""
    held = "" if math.isnan(row["queue_bytes"]) else f" that held about {size(row['queue_bytes'])}"
    remedy = "; a managed queue, such as fq_codel or CAKE, would cut that" * (delay_s > BLOATED_S)
    packets = "While it sent, packets" if row["limited_by"] == "sender" else "Packets"
    return f"{packets} waited {duration(1e9 * delay_s)} in a queue{held}{remedy}."


_SENTENCE_OF_CAUSE = {
    "link": _link,
    "other_traffic": _other_traffic,
    "loss": _loss,
    "reordering": _reordering,
    "mtu_black_hole": _black_hole,
    "policer": _policer,
    "receiver": _receiver,
    "sender": _sender,
    "slow_start": _slow_start,
}
KNOWN_CAUSES = frozenset(_SENTENCE_OF_CAUSE)
