"""The modes of each order's dispersions, and which of them are twins."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.active.probes import Floats

LEAST_STRENGTH = 3  # pairs of each order; two often agree by coincidence
_MOST_SPLIT = 12  # in units of (L2 - L1) / C: five links after the narrow one, and as slow
_WIDTHS = 2.0 ** np.arange(-20, -3)  # of a mode, as shares of the usual dispersion
_WHOLE_MODE_SHARE = 0.8  # a width is enough if it holds this much of what thrice that width does
_MOST_DISPERSION_MODES = 300  # for each order; matching them takes the square of this
_MODE_DEVIATIONS = 4  # standard deviations by which a mode must exceed its background
_MOST_STRENGTH_RATIO = 6  # one twin seldom has this many times the pairs of the other


class Gaps(NamedTuple):
    """The dispersions of the pairs of each order, and the sizes that they were sent in."""

    longer_ns: Floats  # with the larger packet second
    shorter_ns: Floats
    mean_bytes: float  # L
    difference: float  # (L2 - L1) / L
    width_ns: float  # of a mode

    @classmethod
    def of(cls, longer_ns: Floats, shorter_ns: Floats, small: float, large: float) -> "Gaps":
        width_ns = max(mode_width(longer_ns), mode_width(shorter_ns))
        mean_bytes = (small + large) / 2
        return cls(longer_ns, shorter_ns, mean_bytes, (large - small) / mean_bytes, width_ns)


@dataclass(frozen=True)
class Twin:
    """Two modes, one of each order, that the same link made. The split is their difference."""

    dispersion_ns: float  # the mean of the two
    split_ns: float
    strength: int  # the weaker one's pairs


def mode_width(gaps_ns: Floats) -> float:
    """Return the width of a mode in nanoseconds: the least that holds the strongest one whole.

    It is never under 2.5 ticks of the capture's clock.
    """
    ordered, widths_ns = np.sort(gaps_ns), np.median(gaps_ns) * _WIDTHS
    tick_ns = 1 if np.any(gaps_ns % 1000) else 1000
    widths_ns = np.maximum(widths_ns, 2.5 * tick_ns)

    def most(width_ns: float) -> int:
        return int(
            np.max(np.searchsorted(ordered, ordered + width_ns, "right") - np.arange(len(ordered)))
        )

    least = (
        most(widths_ns[-1]) / _MOST_STRENGTH_RATIO
    )  # a few pairs agree to any precision by coincidence
    whole = (w for w in widths_ns if most(w) >= max(_WHOLE_MODE_SHARE * most(3 * w), least))
    return float(next(whole, widths_ns[-1]))


def find_modes(gaps_ns: Floats, width_ns: float) -> tuple[Floats, NDArray[np.int64]]:
    """Return the centre and the size of each cluster of two or more gaps, strongest first."""
    centres: list[float] = []
    ordered, sizes = np.sort(gaps_ns), []
    while len(ordered) and len(centres) < _MOST_DISPERSION_MODES:
        within = np.searchsorted(ordered, ordered + width_ns, "right") - np.arange(len(ordered))
        first = int(np.argmax(within))
        if within[first] < 2:
            break
        centre_ns, size = float(np.median(ordered[first : first + within[first]])), within[first]
        ordered = ordered[np.abs(ordered - centre_ns) > 1.5 * width_ns]  # with its skirts
        # Under jitter, pairs lie everywhere. A mode must stand out from those around it.
        around = np.count_nonzero(np.abs(ordered - centre_ns) <= 6.5 * width_ns) / 10
        if size >= around + _MODE_DEVIATIONS * np.sqrt(around):
            centres.append(centre_ns)
            sizes.append(size)
    return np.array(centres), np.array(sizes, np.int64)


def match_twins(gaps: Gaps) -> list[list[Twin]]:
    """The twin modes, grouped by their split.

    A mode has neighbours at many distances, one for each cross packet that can slip in. So the
    split that explains most pairs takes its modes first, and each mode is a twin only once.
    """
    longer_ns, shorter_ns, _, difference, width_ns = gaps
    (upper, upper_sizes), (lower, lower_sizes) = (
        find_modes(g, width_ns) for g in (longer_ns, shorter_ns)
    )
    apart_ns = upper[:, None] - lower
    weaker = np.minimum(upper_sizes[:, None], lower_sizes)
    stronger = np.maximum(upper_sizes[:, None], lower_sizes)
    possible = (apart_ns > -width_ns) & (apart_ns <= _MOST_SPLIT * difference * lower + width_ns)
    possible &= are_even(weaker, stronger)
    one, other = np.nonzero(possible)
    groups = []
    while len(one):
        splits_ns, strengths = apart_ns[one, other], weaker[one, other]
        order = np.argsort(splits_ns)
        totals = np.append(0, np.cumsum(strengths[order] - 1))
        ends = (
            np.searchsorted(splits_ns[order], splits_ns + side)
            for side in (-width_ns / 2, width_ns / 2)
        )
        support = -np.subtract(*(totals[end] for end in ends)) * (strengths >= LEAST_STRENGTH)
        members = np.flatnonzero(np.abs(splits_ns - splits_ns[np.argmax(support)]) <= width_ns / 2)
        if support.max() == 0:
            break
        groups.append(
            [
                Twin((upper[one[n]] + lower[other[n]]) / 2, splits_ns[n], int(strengths[n]))
                for n in members
            ]
        )
        # A weak mode's twin may be a single pair, and so no mode; it is explained all the same.
        split_ns = np.median(splits_ns[members])
        free = (
            count_at(upper - split_ns, shorter_ns, width_ns) * _MOST_STRENGTH_RATIO < upper_sizes
        )[one]
        free &= (
            count_at(lower + split_ns, longer_ns, width_ns) * _MOST_STRENGTH_RATIO < lower_sizes
        )[other]
        free[members] = False
        one, other = one[free], other[free]
    return groups


def count_at(places_ns: Floats, gaps_ns: Floats, width_ns: float) -> NDArray[np.intp]:
    """Count the gaps within `width_ns` of each place."""
    first, last = np.searchsorted(np.sort(gaps_ns), [places_ns - width_ns, places_ns + width_ns])
    return last - first


def are_even(one: NDArray[np.int64], other: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Say whether two modes are near enough in size to be twins.

    Both orders are equally likely. The test is loose because after two links of one rate, the
    longer mode comes in parts.
    """
    return np.abs(one - other) <= 4 * np.sqrt(one + other) + 3 * np.minimum(one, other)


def least_seen(gaps: Gaps, dispersion_ns: float) -> float:
    """Return how many pairs a narrower link's mode would need to stand out from its background."""
    near = np.count_nonzero(np.abs(gaps.longer_ns / dispersion_ns - 2) < 1)
    return max(1.0, float(_MODE_DEVIATIONS * np.sqrt(near * gaps.width_ns / (2 * dispersion_ns))))
