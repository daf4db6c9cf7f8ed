"""Find the stretches of a capture whose times are not its packets' own.

The packets are judged in windows of a fixed count, so no verdict depends on the batches. A window
is false by any of five signs, none of which a link produces:

- Both hosts' TCP timestamps show more time passing than the capture does, between a packet's
  passing the tap and an answer to it. Or both tick more slowly than any TCP's.
- The clock stands still, or most records share a time that moves only by whole tenths of a second.
- Every record follows the last by exactly one step, whatever its size and direction.
- Every record takes about the same time, whatever its size and direction: in bursts between long
  pauses or, where no timestamps bear it out, at a pace that no host's processing explains.
- The times look a thousand times too small: all lie in the first millisecond of their seconds; or
  the traffic is very fast, and its date would be today's were it a thousand times later.

A window with no evidence keeps the verdict of the one before it.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import prefetch, signed
from nettimer_py.capture.packets import AFTER_BREAK, SYN, TCP, UNTIMED, Packets, Record
from nettimer_py.runtime.kernels import helper, inlined, kernel

WINDOW_PACKETS = 2048
HONEST, STANDS_STILL, MADE_UP, RUNS_SLOW, RUNS_FAST, BY_PROGRAM, TOO_SMALL, TOO_COARSE = range(8)
FAULTS = {
    STANDS_STILL: "the clock never moves",
    TOO_COARSE: "its ticks are too long to time packets by, as when it counts whole seconds",
    MADE_UP: "every record follows the last by exactly the same step, so the times were made up",
    RUNS_SLOW: "TCP timestamps show far more time passing than the clock does, as when packets are "
    "stamped in batches or in the wrong unit",
    RUNS_FAST: "TCP timestamps show far less time passing than the clock does, as when it is in "
    "the wrong unit",
    BY_PROGRAM: "every record takes the same time whatever its size, as when a program stamps them "
    "as it reads or writes them",
    TOO_SMALL: "its times look a thousand times too small, as when they are in the wrong unit",
}

_AHEAD = 96  # packets, that are fetched while one is judged
_SLOTS = 512  # directions that are followed at once
_ODD = 0x2545F4914F6CDD1D
_LEAST_TICK_NS, _MOST_TICK_NS = 900_000, 700_000_000  # of TCP: a millisecond to half a second
_SLACK_NS, _MOST_GRAIN = 2_000_000, 20
_GROSS_NS = 10_000_000  # a lag so long counts three times
_SAMPLED = 8  # one window in so many is checked whole
_FORGET_TICKS = 300  # so that a small step of the clock spoils no more than this
_COARSEST_NS = 60_000_000  # a clock that only ticks slowly is the estimator's to allow for
_TENTH_NS = 10**8  # of a second
_DATED_NS = 315_532_800 * 10**9  # 1980: microseconds that are read as nanoseconds lie before it
_SHRUNK_NS = 10**15, 2 * 10**15  # 2001 to 2033, at a thousandth
_SHRUNK_GAP_NS = 20_000
# A simulation may begin on a whole second.
_FIRST_MILLISECOND_NS = 20_000, 10**6
_LEAST_CHECKS, _LEAST_TICKS = 12, 8
_FALSE_SHARE, _TRUE_SHARE = 0.08, 0.02
_STILL_SHARE = 0.75  # more than copies of each packet explain
_EXACT_SHARE, _STEADY_SHARE, _JITTER = 0.97, 0.8, 2
_ALIKE = 1.15  # the mean gap at a turn, and that between two large packets
_LEAST_RECORD_NS, _SLOW_RECORD_NS, _PAUSE_NS = 4_000, 50_000, 4_000_000
_TEXT2PCAP_STEP_NS = 1000  # made up even where all packets are alike
_LARGE_BYTES, _UNLIKE = 500, 4

_DIRECTION = np.dtype(
    [
        ("key", "i8"),
        ("first_ns", "i8"),
        ("marker_ns", "i8"),  # when a packet passed that the other side has yet to answer; or -1
        ("floor_ns", "i8"),  # this side stamped `floor_stamp` no earlier than this; or -1
        *((name, "u4") for name in ("first_stamp", "first_echo", "marker_stamp", "last_stamp")),
        *((name, "u4") for name in ("floor_stamp", "floor_echo", "grain")),
    ],
    align=True,
)
_WINDOW = np.dtype(
    [
        (name, "i8")
        for name in """
            packets gaps span_ns checks borne slow fast exact exact_unlike unlike stills fine
            steady turns steady_turns doubles busy_ns turn_ns double_ns pauses long_pauses pause_ns
        """.split()
    ]
)
_PAST = np.dtype(
    [
        (name, "i8")
        for name in """
            first_ns time_ns gap_ns step_ns frame bytes source moved verdict clean fills_seconds
            made_up_ns is_coarse
        """.split()
    ]
)


class Honesty:
    def __init__(self) -> None:
        self._directions, self._window = np.zeros(_SLOTS, _DIRECTION), np.zeros(1, _WINDOW)
        self._past = np.zeros(1, _PAST)

    def add(self, packets: Packets, is_last: bool, may_break: bool) -> list[tuple[int, int]]:
        """The size and the verdict of each window that ends here. Unless a packet may be marked
        AFTER_BREAK, most need not even be fetched."""
        ended = np.empty((len(packets) // WINDOW_PACKETS + 2, 2), np.int64)
        stores = self._directions, self._window, self._past
        count = _judge(packets, is_last, may_break, *stores, ended)
        return [(size, verdict) for size, verdict in ended[:count].tolist()]


@kernel
def _judge(
    packets: Packets,
    is_last: bool,
    may_break: bool,
    directions: NDArray[np.void],
    windows: NDArray[np.void],
    pasts: NDArray[np.void],
    ended: NDArray[np.int64],
) -> int:
    window, past, count, place = windows[0], pasts[0], 0, 0
    while place < len(packets) + is_last:
        if place < len(packets):
            packet = packets[place]
            window.packets += 1
            if may_break and packet.marks & AFTER_BREAK:
                for slot in range(len(directions)):
                    directions[slot].key = 0
            # Once timestamps have borne the clock out, most windows are only sampled.
            is_borne_out = past.clean >= _SAMPLED and past.clean % _SAMPLED != 0
            is_borne_out &= window.checks >= 8 * _LEAST_CHECKS and not window.slow + window.fast
            is_checked = not is_borne_out or 2 * window.exact > window.gaps
            if is_checked or may_break or window.packets > WINDOW_PACKETS - _AHEAD:
                prefetch(packets, place + _AHEAD)
            else:
                passed = min(WINDOW_PACKETS - _AHEAD - window.packets, len(packets) - 1 - place)
                window.packets, place = window.packets + passed, place + passed
            if is_checked and not packet.marks & UNTIMED:
                if not past.fills_seconds:
                    past.fills_seconds = packet.time_ns % 10**9 >= _FIRST_MILLISECOND_NS[1]
                if packet.tsval and packet.tsecr and not packet.tcp_flags & SYN:
                    _check_stamps(packet, past, directions, window)
                _check_gap(packet, past, window)
        if window.packets == WINDOW_PACKETS or (place == len(packets) and window.packets):
            ended[count, 0], ended[count, 1] = window.packets, _verdict(window, past)
            count += 1
            _clear(window)
        place += 1
    return count


@helper
def _clear(w: Record) -> None:
    w.packets = w.gaps = w.checks = w.slow = w.fast = w.exact = w.exact_unlike = w.unlike = 0
    w.steady = w.turns = w.steady_turns = w.doubles = w.busy_ns = w.stills = w.fine = 0
    w.pauses = w.long_pauses = w.pause_ns = w.span_ns = w.borne = w.turn_ns = w.double_ns = 0


@inlined
def _ticks(later: int, earlier: int) -> int:
    return signed(np.int32(later - earlier))


@inlined
def _check_stamps(
    packet: Record, past: Record, directions: NDArray[np.void], window: Record
) -> None:
    """A packet that echoes a later stamp than the marker's was sent after the marker passed."""
    source = (signed(packet.src_low) << 16 ^ signed(packet.sport)) * _ODD
    target = (signed(packet.dst_low) << 16 ^ signed(packet.dport)) * _ODD
    key, now = (source + target) | 1, packet.time_ns
    slot = (key >> 40 & _SLOTS - 2) + (source > target)
    own, other = directions[slot], directions[slot ^ 1]
    if own.key != key:
        own.key, own.first_ns, own.marker_ns, own.floor_ns = key, now, -1, -1
        own.first_stamp = own.last_stamp = packet.tsval
        own.first_echo, own.grain = packet.tsecr, _MOST_GRAIN
    if 0 < _ticks(packet.tsval, own.last_stamp) < own.grain:
        own.grain = _ticks(packet.tsval, own.last_stamp)
    own.last_stamp = packet.tsval
    if own.marker_ns < 0:
        own.marker_ns, own.marker_stamp = now, packet.tsval
    # The lesser of the two hosts' counts, so that no one odd clock can accuse the capture's.
    ticks = min(_ticks(packet.tsval, own.floor_stamp), _ticks(packet.tsecr, own.floor_echo))
    if own.floor_ns >= 0 and ticks > 0:
        lag_ns = ticks * _LEAST_TICK_NS - (now - own.floor_ns)
        is_slow = lag_ns > _SLACK_NS + 2 * signed(own.grain) * _LEAST_TICK_NS
        is_slow &= now - past.time_ns > 1000 or lag_ns > _COARSEST_NS or now < _DATED_NS
        counts = _ticks(packet.tsval, own.first_stamp), _ticks(packet.tsecr, own.first_echo)
        most, all_ns = max(counts), now - own.first_ns
        in_microseconds = now > _DATED_NS and 500 * min(counts) < all_ns < 2000 * most
        in_microseconds &= past.fills_seconds != 0
        window.checks += 1
        window.borne += _is_a_usual_tick(all_ns, counts[0]) or in_microseconds
        window.slow += (is_slow and not in_microseconds) * (3 if lag_ns > _GROSS_NS else 1)
        window.fast += most >= _LEAST_TICKS and all_ns > _MOST_TICK_NS * (most + 1)
    if other.key == key and other.marker_ns >= 0 and _ticks(packet.tsecr, other.marker_stamp) > 0:
        floor_ns, other.marker_ns = min(other.marker_ns, now), -1
        own_ticks = _ticks(packet.tsval, own.floor_stamp)
        is_higher = floor_ns - own.floor_ns > own_ticks * _LEAST_TICK_NS
        if own.floor_ns < 0 or is_higher or not 0 <= own_ticks < _FORGET_TICKS:
            own.floor_ns, own.floor_stamp, own.floor_echo = floor_ns, packet.tsval, packet.tsecr


@inlined
def _is_a_usual_tick(all_ns: int, ticks: int) -> bool:
    """Of 1, 4 or 10 ms."""
    tick_ms = all_ns / (1e6 * max(ticks, 1))
    is_usual = 0.8 < tick_ms < 1.25 or 3.6 < tick_ms < 4.4 or 9 < tick_ms < 11
    return ticks >= _LEAST_TICKS and is_usual


@inlined
def _check_gap(packet: Record, past: Record, window: Record) -> None:
    size, source = signed(packet.ip_bytes), signed(packet.src_low) << 16 ^ signed(packet.sport)
    gap_ns, frames = packet.time_ns - past.time_ns, packet.frame - past.frame
    if not past.frame:
        past.first_ns = packet.time_ns
    elif frames > 0:
        step_ns = gap_ns if frames == 1 else gap_ns // frames
        is_unlike = size > _UNLIKE * past.bytes or past.bytes > _UNLIKE * size
        is_turn, is_exact = is_unlike and source != past.source, step_ns == past.step_ns != 0
        is_unlike &= is_turn or packet.protocol == TCP  # probes are sent at one pace in any size
        is_steady = _LEAST_RECORD_NS <= gap_ns <= _JITTER * past.gap_ns <= _JITTER**2 * gap_ns
        is_double = is_steady and source == past.source and min(size, past.bytes) > _LARGE_BYTES
        is_pause = gap_ns > _UNLIKE * past.gap_ns and gap_ns > _SLOW_RECORD_NS
        window.gaps += 1
        window.stills += gap_ns == 0
        window.fine += gap_ns != 0 and gap_ns % _TENTH_NS != 0
        window.exact += is_exact
        window.unlike += is_unlike
        window.exact_unlike += is_unlike and is_exact
        window.steady += is_steady
        window.turns += is_turn
        window.steady_turns += is_turn and is_steady
        window.doubles += is_double
        window.double_ns += gap_ns * is_double
        window.turn_ns += gap_ns * (is_turn and is_steady)
        window.span_ns += gap_ns
        window.busy_ns += gap_ns * is_steady
        window.pauses += is_pause
        window.long_pauses += is_pause and gap_ns > _PAUSE_NS
        window.pause_ns += gap_ns * is_pause
        past.gap_ns, past.step_ns = gap_ns, step_ns
        past.moved |= packet.time_ns != past.first_ns
    past.time_ns, past.frame, past.bytes, past.source = packet.time_ns, packet.frame, size, source


@helper
def _verdict(w: Record, past: Record) -> int:
    past.clean = 0 if w.slow + w.fast > _TRUE_SHARE * w.checks else past.clean + 1
    if w.gaps >= _LEAST_CHECKS and not past.moved:
        return STANDS_STILL
    if w.stills < w.gaps:  # a window within one tick says nothing of its length
        past.is_coarse = not w.fine and w.stills >= max(_STILL_SHARE * w.gaps, _LEAST_CHECKS)
    if past.is_coarse:
        return TOO_COARSE
    past.made_up_ns = past.step_ns * _is_made_up(w, past)
    if past.made_up_ns:
        return MADE_UP
    if max(w.slow, w.fast) >= max(_LEAST_CHECKS, _FALSE_SHARE * w.checks):
        past.verdict = RUNS_SLOW if w.slow > w.fast else RUNS_FAST
    elif w.checks >= _LEAST_CHECKS and w.slow + w.fast <= _TRUE_SHARE * w.checks:
        past.verdict = HONEST
    elif past.verdict in (BY_PROGRAM, TOO_SMALL) and w.turns >= 2 * _LEAST_CHECKS:
        past.verdict = HONEST
    if not past.verdict:
        past.verdict = TOO_SMALL if _is_too_small(w, past) else BY_PROGRAM * _is_by_program(w)
    return past.verdict


@helper
def _is_made_up(w: Record, past: Record) -> bool:
    """A simulated link keeps one step too, but only between packets of one size."""
    if w.gaps < _LEAST_CHECKS or w.exact + 1 < _EXACT_SHARE * w.gaps:
        return False
    if past.step_ns == _TEXT2PCAP_STEP_NS or past.step_ns == past.made_up_ns:
        return True
    is_round = past.step_ns > 0 and 10**9 % past.step_ns == 0
    if is_round and w.exact + 1 >= w.gaps and w.exact_unlike > 0:  # without a single exception
        return True
    by_size = w.unlike >= _LEAST_CHECKS / 2 and w.exact_unlike + 1 >= _EXACT_SHARE * w.unlike
    return by_size and (is_round or w.doubles > 0)


@helper
def _is_too_small(w: Record, past: Record) -> bool:
    if w.gaps < 2 * _LEAST_CHECKS or w.borne >= _LEAST_CHECKS:
        return False
    if past.time_ns > _DATED_NS:
        return not past.fills_seconds and past.first_ns % 10**9 >= _FIRST_MILLISECOND_NS[0]
    is_fast = w.span_ns < _SHRUNK_GAP_NS * w.gaps and past.time_ns - past.first_ns < 4 * 10**9
    return _SHRUNK_NS[0] < past.time_ns < _SHRUNK_NS[1] and is_fast


@helper
def _is_by_program(w: Record) -> bool:
    """On a link, a small packet the other way takes no time from two large ones."""
    if w.turns < 2 * _LEAST_CHECKS or 10 * w.doubles < w.gaps:
        return False
    is_even = w.steady >= _STEADY_SHARE * w.gaps and w.steady_turns >= _STEADY_SHARE * w.turns
    is_even &= 1 / _ALIKE < (w.turn_ns / w.steady_turns) / (w.double_ns / w.doubles) < _ALIKE
    in_batches = w.pause_ns > 2 * w.busy_ns and w.long_pauses >= _STEADY_SHARE * w.pauses
    is_slow = 2 * w.borne <= w.checks and _SLOW_RECORD_NS <= w.busy_ns / w.steady < _PAUSE_NS
    return is_even and (in_batches or is_slow)
