"""How many pairs it takes for one to cross a path without queueing: section 5 of Kapoor and
others, "CapProbe: A Simple and Accurate Capacity Estimation Technique" (SIGCOMM 2004).

Times are in units of one byte's service, so the link's rate drops out. Every link is taken to be
as loaded and as slow as the narrow one, with cross traffic of its own: the count errs high.
"""

import math

from nettimer_py.errors import OptionError

TRAFFIC = ("poisson", "deterministic", "pareto")
PARETO_SHAPE = 1.9
PARETO_PERIOD_PACKETS = 20  # the mean length of an on or an off period, in cross packets' times


def clean_probability(
    load: float, probe_bytes: float, cross_bytes: float = 550, traffic: str = "poisson"
) -> float:
    """The probability that a pair meets no cross traffic at one link."""
    if not 0 <= load < 1:
        raise OptionError(f"the load must be at least 0 and below 1, not {load}")
    if not (probe_bytes > 0 and cross_bytes > 0):
        raise OptionError("packet sizes must be above 0")
    arrivals = load / cross_bytes
    if traffic == "poisson":
        return (1 - load) * math.exp(-arrivals * probe_bytes)
    if traffic == "deterministic":
        return max(0, 1 - arrivals * (cross_bytes + probe_bytes))
    if traffic != "pareto":
        raise OptionError(f"traffic must be one of {', '.join(TRAFFIC)}, not {traffic!r}")
    if load == 0:
        return 1
    period = PARETO_PERIOD_PACKETS * cross_bytes
    if load > 0.5:  # the queue of an on period reaches into the off period
        return max(0, 1 - load - probe_bytes / (2 * period))
    shape, shortest = PARETO_SHAPE, period * (PARETO_SHAPE - 1) / PARETO_SHAPE
    if probe_bytes >= shortest:
        stays_off = (shortest / probe_bytes) ** (shape - 1) / shape
    else:
        stays_off = 1 - probe_bytes / period
    fits_between = max(0, 1 - 2 * arrivals * (cross_bytes + probe_bytes))
    return float(stays_off + fits_between) / 2


def expected_pairs(
    load: float, links: int, probe_bytes: float, cross_bytes: float = 550, traffic: str = "poisson"
) -> float:
    """The mean number of pairs up to the first clean one; infinite if none can be."""
    if links < 1:
        raise OptionError(f"a path has at least one link, not {links}")
    probability = clean_probability(load, probe_bytes, cross_bytes, traffic) ** links
    return 1 / probability if probability else math.inf
