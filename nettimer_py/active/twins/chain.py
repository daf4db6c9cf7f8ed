"""Follow the twins up the path, link by link, to the narrowest link that shows.

By equation 16, twins that a link spaced have a split of d (T + 2 S). Here d is the sizes' relative
difference, T is a packet's time on that link, and S the sum of its times on all later links. So
each link's twins say where to look for those of the link before, and whether a longer dispersion
is a narrower link's or only holds a cross packet. A link's framing lengthens the dispersion and
not the split, so T leaves it out.
"""

import numpy as np

from nettimer_py.active.twins.modes import (
    LEAST_STRENGTH,
    Gaps,
    Twin,
    are_even,
    count_at,
    find_modes,
    match_twins,
)

_FAINT = 2
_BY_CHANCE = 0.1  # the most false matches to expect, for a lone pair to count as a mode's twin
_MOST_FOR_RARE = 15_000  # pairs; among more, cross packets of the usual sizes fill any place
_USUAL_FRAMING_BYTES = 38  # Ethernet's, until a link shows its own
_PRECISE = 0.1  # of T: a split that is known this well gives the framing
_MORE_FRAMING_BYTES = 39  # than the next link has; any more may be a cross packet


def narrowest(gaps: Gaps, longest_ns: float) -> tuple[Twin | None, float]:
    """The clean twins of the narrowest link, whose dispersion is at most `longest_ns`; and the sum
    of the dispersions of the links that show."""
    best, later_ns = None, 0.0
    slack_ns = 2 * gaps.width_ns / gaps.difference
    framed = 1 + _USUAL_FRAMING_BYTES / gaps.mean_bytes  # a clean dispersion over its T
    for twin in _up_the_path(match_twins(gaps)):
        own_ns = twin.split_ns / gaps.difference - 2 * later_ns  # or less, if links are unseen
        clean_ns = own_ns * (framed + _MORE_FRAMING_BYTES / gaps.mean_bytes) + slack_ns
        is_narrower = best is not None and own_ns - slack_ns > best.dispersion_ns / framed
        if twin.dispersion_ns <= longest_ns and (is_narrower or twin.dispersion_ns <= clean_ns):
            if slack_ns < _PRECISE * own_ns <= _PRECISE * (twin.dispersion_ns + slack_ns):
                framed = twin.dispersion_ns / own_ns
            later_ns = _with_later_ns(twin, gaps, framed)
            if best is None or twin.dispersion_ns > best.dispersion_ns:
                best = twin
        elif best and 0 < own_ns < min(twin.dispersion_ns, best.dispersion_ns + slack_ns):
            later_ns += own_ns
    while best and (rare := _rare_twin(gaps, later_ns, framed, best.dispersion_ns, longest_ns)):
        best, later_ns = rare, _with_later_ns(rare, gaps, framed)
    return best, later_ns * framed


def _up_the_path(groups: list[list[Twin]]) -> list[Twin]:
    """One twin for each split. A weak group before a strong one may be a coincidence."""
    twins = sorted(map(_shortest, groups), key=lambda one: one.split_ns)
    return [
        twin
        for place, twin in enumerate(twins)
        if _FAINT * twin.strength >= max(one.strength for one in twins[place:])
    ]


def _with_later_ns(twin: Twin, gaps: Gaps, framed: float) -> float:
    """T + S of clean twins."""
    return (twin.split_ns / gaps.difference + twin.dispersion_ns / framed) / 2


def _shortest(group: list[Twin]) -> Twin:
    """Jitter blurs the splits together. A later link's twin then shows among the others, weakly."""
    strongest = max(one.strength for one in group)
    least = max(min(LEAST_STRENGTH, strongest), strongest / _FAINT)
    return min((one for one in group if one.strength >= least), key=lambda one: one.dispersion_ns)


def _rare_twin(
    gaps: Gaps, later_ns: float, framed: float, after_ns: float, longest_ns: float
) -> Twin | None:
    """Two pairs of one order, and one of the other just where the link before would put it."""
    if len(gaps.longer_ns) + len(gaps.shorter_ns) > _MOST_FOR_RARE:
        return None
    found, by_chance, width_ns = [], 0.0, 2 * gaps.width_ns
    for sign, own_ns, other_ns in (1, *gaps[:2]), (-1, *gaps[1::-1]):
        centres_ns, sizes = find_modes(own_ns[own_ns < longest_ns], gaps.width_ns)
        half = sign * gaps.difference / 2
        dispersions_ns = (centres_ns - 2 * half * later_ns) / (1 + half / framed)
        places_ns = 2 * dispersions_ns - centres_ns
        counts = count_at(places_ns, other_ns, width_ns)
        tried = (dispersions_ns > after_ns * (1 + gaps.difference)) & are_even(sizes, counts)
        by_chance += (count_at(places_ns, other_ns, 100 * width_ns) - counts)[tried].sum() / 99
        for n in np.flatnonzero(tried & (counts > 0)):
            split_ns = abs(centres_ns[n] - places_ns[n])
            found.append(Twin(dispersions_ns[n], split_ns, int(min(sizes[n], counts[n]))))
    return max(found, key=lambda one: one.strength) if found and by_chance < _BY_CHANCE else None
