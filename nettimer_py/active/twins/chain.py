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

_WEAKER_RATIO = 2  # twins this much weaker than others may be a coincidence
_MOST_FALSE_MATCHES = 0.1  # to be expected, if a single pair is to count as a mode's twin
_MOST_FOR_RARE = 15_000  # pairs; among more, cross packets of the usual sizes fill any place
_USUAL_FRAMING_BYTES = 38  # Ethernet's, until a link shows its own
_PRECISE_SPLIT_SHARE = 0.1  # of T: a split that is known this well gives the link's framing
_MORE_FRAMING_BYTES = 39  # than the next link has; any more may be a cross packet


def narrowest(gaps: Gaps, longest_ns: float) -> tuple[Twin | None, float]:
    """Return the narrowest link's clean twins, and the summed dispersions of all links that
    show.

    Clean twins have no cross packet between them. Their dispersion is at most `longest_ns`.
    """
    best, later_ns = None, 0.0
    slack_ns = 2 * gaps.width_ns / gaps.difference
    framing_ratio = 1 + _USUAL_FRAMING_BYTES / gaps.mean_bytes  # a clean dispersion over its T
    for twin in _up_the_path(match_twins(gaps)):
        own_ns = twin.split_ns / gaps.difference - 2 * later_ns  # or less, if links are unseen
        clean_ns = own_ns * (framing_ratio + _MORE_FRAMING_BYTES / gaps.mean_bytes) + slack_ns
        is_narrower = best is not None and own_ns - slack_ns > best.dispersion_ns / framing_ratio
        if twin.dispersion_ns <= longest_ns and (is_narrower or twin.dispersion_ns <= clean_ns):
            if (
                slack_ns
                < _PRECISE_SPLIT_SHARE * own_ns
                <= _PRECISE_SPLIT_SHARE * (twin.dispersion_ns + slack_ns)
            ):
                framing_ratio = twin.dispersion_ns / own_ns
            later_ns = _with_later_ns(twin, gaps, framing_ratio)
            if best is None or twin.dispersion_ns > best.dispersion_ns:
                best = twin
        elif best and 0 < own_ns < min(twin.dispersion_ns, best.dispersion_ns + slack_ns):
            later_ns += own_ns
    while best and (
        rare := _rare_twin(gaps, later_ns, framing_ratio, best.dispersion_ns, longest_ns)
    ):
        best, later_ns = rare, _with_later_ns(rare, gaps, framing_ratio)
    return best, later_ns * framing_ratio


def _up_the_path(groups: list[list[Twin]]) -> list[Twin]:
    """Return one twin for each split, from the last link to the first.

    A weak group that comes before a strong one is left out, as it may be a coincidence.
    """
    twins = sorted(map(_shortest, groups), key=lambda one: one.split_ns)
    return [
        twin
        for place, twin in enumerate(twins)
        if _WEAKER_RATIO * twin.strength >= max(one.strength for one in twins[place:])
    ]


def _with_later_ns(twin: Twin, gaps: Gaps, framing_ratio: float) -> float:
    """Return T + S for clean twins: a packet's time on their link and on all later ones."""
    return (twin.split_ns / gaps.difference + twin.dispersion_ns / framing_ratio) / 2


def _shortest(group: list[Twin]) -> Twin:
    """Return the twin with the shortest dispersion among the strong ones of a group.

    Weak ones are ignored: where jitter blurs splits together, they belong to a later link.
    """
    strongest = max(one.strength for one in group)
    least = max(min(LEAST_STRENGTH, strongest), strongest / _WEAKER_RATIO)
    return min((one for one in group if one.strength >= least), key=lambda one: one.dispersion_ns)


def _rare_twin(
    gaps: Gaps, later_ns: float, framing_ratio: float, after_ns: float, longest_ns: float
) -> Twin | None:
    """Look for the twins of a still narrower link, which under heavy load are too few for modes.

    Two pairs of one order are enough, if one of the other order lies just where they predict.
    """
    if len(gaps.longer_ns) + len(gaps.shorter_ns) > _MOST_FOR_RARE:
        return None
    found, false_matches, width_ns = [], 0.0, 2 * gaps.width_ns
    for sign, own_ns, other_ns in (1, *gaps[:2]), (-1, *gaps[1::-1]):
        centres_ns, sizes = find_modes(own_ns[own_ns < longest_ns], gaps.width_ns)
        half = sign * gaps.difference / 2
        dispersions_ns = (centres_ns - 2 * half * later_ns) / (1 + half / framing_ratio)
        places_ns = 2 * dispersions_ns - centres_ns
        counts = count_at(places_ns, other_ns, width_ns)
        tried = (dispersions_ns > after_ns * (1 + gaps.difference)) & are_even(sizes, counts)
        false_matches += (count_at(places_ns, other_ns, 100 * width_ns) - counts)[tried].sum() / 99
        for n in np.flatnonzero(tried & (counts > 0)):
            split_ns = abs(centres_ns[n] - places_ns[n])
            found.append(Twin(dispersions_ns[n], split_ns, int(min(sizes[n], counts[n]))))
    return (
        max(found, key=lambda one: one.strength)
        if found and false_matches < _MOST_FALSE_MATCHES
        else None
    )
