"""Find the tick of the capturing clock, which may be far coarser than its digits."""

from nettimer_py.flows.samples import FROM_ACK, Samples
from nettimer_py.flows.state import UNMEASURED
from nettimer_py.runtime.kernels import helper

_MICROSECOND_NS = 1000  # some kernels also add one, to keep the stamps within a tick apart
_TICK_RANGE_NS = (3_000, 60_000_000)  # from just over the digits' step to the slowest timers
_BINARY_TICK_NS = 1e9 / 1024
_BINARY_TICK_ERROR = 0.003  # such a clock makes steps of 975 and of 977 us
_LEAST_MULTIPLES = 3  # different ones: fewer fit some fraction of the smallest gap by coincidence
_MOST_SLACK_TICKS = 0.1  # of a tick
_MOST_GAP_TICKS = 32  # in one gap, beyond which a rounded tick no longer predicts it
_LEAST_TICK_STEPS = 4  # gaps of whole ticks: fewer may be so by coincidence


@helper
def tick_ns(samples: Samples) -> float:
    """The step that all times lie on: a coarse tick, a microsecond, or a nanosecond."""
    digits_ns, smallest_ns = float(_MICROSECOND_NS), UNMEASURED
    for place in range(1, len(samples)):
        gap_ns = abs(samples[place].time_ns - samples[place - 1].time_ns)
        if digits_ns > 1 and gap_ns % _MICROSECOND_NS:
            digits_ns = 1.0
        if gap_ns and gap_ns != _MICROSECOND_NS:
            smallest_ns = min(smallest_ns, gap_ns)
            if digits_ns == 1 and smallest_ns < _TICK_RANGE_NS[0]:
                return digits_ns
    for ticks in range(1, 4):  # the smallest gap need not be a single tick
        step_ns = smallest_ns / ticks
        if _TICK_RANGE_NS[0] <= step_ns <= _TICK_RANGE_NS[1]:
            if _is_tick(samples, step_ns, digits_ns, 1 if ticks == 1 else _LEAST_MULTIPLES):
                return step_ns
    return digits_ns


@helper
def _is_tick(samples: Samples, step_ns: float, digits_ns: float, least_kinds: int) -> bool:
    """Whether every gap is a multiple of the step, in a way that no link explains.

    A full link spaces packets by multiples of one step too. But it never puts two at one instant,
    and has no say in the time of day, or in how data and ACKs fall between each other.
    """
    error_ns = (
        _BINARY_TICK_ERROR * step_ns
        if abs(step_ns / _BINARY_TICK_NS - 1) < _BINARY_TICK_ERROR
        else digits_ns
    )
    whole_ns = int(step_ns)
    steps = together = round_times = kinds = multiples = 0
    crossing = 0  # a bit for a step from data to an ACK, and one for the reverse
    for place in range(1, len(samples)):
        sample, before = samples[place], samples[place - 1]
        gap_ns = abs(sample.time_ns - before.time_ns)
        same_kind = (sample.flags ^ before.flags) & FROM_ACK == 0
        ticks = int(gap_ns / step_ns + 0.5)
        slack_ns = min(_MOST_SLACK_TICKS * step_ns, 2 * _MICROSECOND_NS + ticks * error_ns)
        if ticks <= _MOST_GAP_TICKS and abs(gap_ns - ticks * step_ns) > slack_ns:
            return False
        round_times += sample.time_ns % whole_ns == 0
        together += ticks == 0 and same_kind
        if 0 < ticks <= _MOST_GAP_TICKS:
            steps += 1
            kinds += multiples >> ticks & 1 == 0
            multiples |= 1 << ticks
            crossing |= (not same_kind) << (sample.flags & FROM_ACK)
    is_round = round_times == len(samples) - 1 and whole_ns % 10_000 == 0
    is_clock = together > 0 or is_round or crossing == 3
    return is_clock and steps >= _LEAST_TICK_STEPS and kinds >= least_kinds
