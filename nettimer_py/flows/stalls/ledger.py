"""Account for a connection's stalls and waits, join those of one run, and log the events."""

from nettimer_py.capture.fields import copy_record
from nettimer_py.capture.packets import Record
from nettimer_py.flows.stalls.records import (
    BLACK_HOLE,
    CLIENT_IDLE,
    CLOSED_WINDOW,
    LEAST_STALL_NS,
    LONG_WAIT_NS,
    SERVER_WAIT,
    SETUP,
    TIMEOUT,
    StallLog,
)
from nettimer_py.runtime.kernels import helper

_RUN_BREAK_NS = LEAST_STALL_NS // 2  # progress for less time than this does not end a run


@helper
def describe(talk: Record, kind: int, side: int, start_ns: int, first_frame: int) -> Record:
    """A stall that lasted until the latest packet, for the caller to add to and `enter`."""
    stall = talk.found
    stall.kind, stall.side = kind, side
    stall.start_ns, stall.first_frame = start_ns, first_frame
    stall.end_ns, stall.last_frame = talk.last_ns, talk.last_frame
    stall.path_ns = stall.count = stall.segment_bytes = 0
    stall.is_turn = stall.unresolved = stall.inferred = False
    return stall


@helper
def enter(talk: Record, stall: Record, log: StallLog) -> None:
    """Account for a stall, after any wait that was still in doubt."""
    settle_doubt(talk, log)
    _account(talk, stall, log)


@helper
def settle_doubt(talk: Record, log: StallLog) -> None:
    """Take the wait that is in doubt for what it now seems."""
    if talk.has_doubt:
        talk.has_doubt = False
        _account(talk, talk.doubt, log)


@helper
def _account(talk: Record, stall: Record, log: StallLog) -> None:
    stall.start_ns = max(stall.start_ns, talk.accounted_ns)
    lasted_ns = stall.end_ns - stall.start_ns
    if lasted_ns <= 0 or stall.start_ns < log.state[0].break_ns <= stall.end_ns:
        return
    talk.accounted_ns = stall.end_ns
    talk.spent_ns[stall.kind] += lasted_ns
    is_wait = stall.kind == SERVER_WAIT or stall.kind == CLIENT_IDLE
    if stall.kind >= SETUP or (is_wait and lasted_ns < LONG_WAIT_NS):
        return
    if stall.kind == BLACK_HOLE:
        talk.black_hole_side, talk.black_hole_end_ns = stall.side, stall.end_ns
    held = talk.held
    if talk.has_held and _prolongs(stall, held):
        held.end_ns, held.last_frame = stall.end_ns, stall.last_frame
        held.count += stall.count
        held.unresolved = stall.unresolved
        held.inferred &= stall.inferred
    else:
        release(talk, log)
        copy_record(held, stall)
        talk.has_held = True


@helper
def _prolongs(stall: Record, held: Record) -> bool:
    is_alike = stall.kind == held.kind and stall.side == held.side
    comes_in_runs = stall.kind == TIMEOUT or stall.kind == CLOSED_WINDOW
    return bool(is_alike and comes_in_runs and stall.start_ns - held.end_ns < _RUN_BREAK_NS)


@helper
def release(talk: Record, log: StallLog) -> None:
    """Log the stall that was held."""
    if talk.has_held:
        talk.has_held = False
        write(talk.held, log)


@helper
def write(stall: Record, log: StallLog) -> None:
    state = log.state[0]
    copy_record(log.stalls[state.count], stall)
    log.slots[state.count] = state.slot
    state.count += 1
