"""Fit the queues' loads to the observed separations, and give each load an interval.

Queues in series can trade load against each other, which leaves a long, flat and curved valley
in the distance. So the interval is a profile likelihood: each load is moved until no choice of
the others explains the data well enough.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special, stats

from nettimer_py.errors import OptionError
from nettimer_py.load.queue import Floats
from nettimer_py.load.tree import HIGHEST_LOAD, Tree

DISTANCES = ("kl", "euclidean")
LEVEL = 0.99  # of the intervals
WIDEST_LOAD_INTERVAL = 0.35  # a wider one is reported without a point estimate
_WIDE_LOAD_INTERVAL = 0.1  # an interval wider than this gets a note that says why
_ALLOWED_DEVIANCE = float(stats.chi2.ppf(LEVEL, 1))  # above its minimum, within an interval
_LOWEST_LOAD = 1e-6  # above 0, where most separations would be impossible
_PROFILE_STEPS = 12  # tried for each end of an interval; each is a whole fit
_TIED_CORRELATION = 0.8  # two loads that correlate more are named as hard to separate
_LEAST_EXPECTED = 5  # pairs in an outcome, for it to count in the test of fit
_MISFIT_P = 1e-6  # a chi-squared test must reject the model this firmly to widen the intervals
_UNSOUND_SHARE = 0.05  # of pairs: if the model misplaces more, it gives no load at all


@dataclass(frozen=True)
class Load:
    load: float
    low: float
    high: float
    notes: str


class Objective:
    """Residuals whose squares add up to the distance between a law and observed frequencies."""

    def __init__(
        self, tree: Tree, outcomes: NDArray[np.int64], counts: Floats, distance: str
    ) -> None:
        if distance not in DISTANCES:
            raise OptionError(f"distance must be kl or euclidean, not {distance!r}")
        self.tree, self.outcomes, self.counts, self._distance = tree, outcomes, counts, distance
        self.longest = tree.reach(outcomes)

    def expected(self, loads: Floats) -> Floats:
        """Return how many pairs these loads predict for each observed outcome."""
        return (
            np.maximum(self.tree.probabilities(loads, self.outcomes, self.longest), 1e-300)
            * self.counts.sum()
        )

    def __call__(self, loads: Floats) -> Floats:
        """Return a residual for each outcome, and a last one for all that were never seen."""
        seen, total, expected = self.counts, self.counts.sum(), self.expected(loads)
        if self._distance == "kl":
            deviance = 2 * np.maximum(special.kl_div(seen, expected), 0)
            unseen = 2 * (total - expected.sum())
            return np.append(np.sign(seen - expected) * np.sqrt(deviance), np.sqrt(max(unseen, 0)))
        unseen = self.tree.sum_of_squares(loads, self.longest) * total**2 - expected @ expected
        return np.append(seen - expected, np.sqrt(max(unseen, 0))) / np.sqrt(total)

    def descend(
        self, start: Floats, held: int | None = None, steps: int = 60
    ) -> tuple[Floats, float, Floats]:
        """Return the nearest minimum, its sum of squares and its Jacobian. Load `held` is fixed."""
        loads = np.clip(start, _LOWEST_LOAD, HIGHEST_LOAD)
        free = np.arange(len(loads)) != held
        if not free.any():
            return loads, float(np.sum(self(loads) ** 2)), np.empty((0, 0))

        def residuals(values: Floats) -> Floats:
            loads[free] = values
            return self(loads)

        found = optimize.least_squares(
            residuals,
            loads[free],
            bounds=(_LOWEST_LOAD, HIGHEST_LOAD),
            xtol=1e-6,
            ftol=1e-6,
            max_nfev=steps,
        )
        loads[free] = found.x
        return loads, 2 * found.cost, found.jac


def covariance(jacobian: Floats) -> Floats:
    """Return the loads' covariance from the deviance's curvature. No variance exceeds 1."""
    return np.linalg.inv(jacobian.T @ jacobian + np.eye(jacobian.shape[1])).astype(float)


def fit(tree: Tree, separations: NDArray[np.int64], distance: str = "kl") -> list[Load]:
    """Return each queue's load and interval. `separations` has a column for each leaf."""
    outcomes, counts = np.unique(separations, axis=0, return_counts=True)
    asked = Objective(tree, outcomes, counts.astype(float), distance)
    deviance = Objective(tree, outcomes, asked.counts, "kl")
    slope = np.linspace(0.15, 0.85, len(tree))
    minima = [deviance.descend(start) for start in (np.full(len(tree), 0.5), slope, slope[::-1])]
    best, least, jacobian = min(minima, key=lambda minimum: minimum[1])
    excess, misfit = _misfit(deviance, best)
    if misfit > _UNSOUND_SHARE and excess > 1:
        note = f"the model does not fit: it puts {misfit:.0%} of the pairs at other separations"
        return [Load(np.nan, 0, 1, note)] * len(tree)

    ceiling, spreads = least + _ALLOWED_DEVIANCE * excess, covariance(jacobian)
    starts = [best] + [m[0] for m in minima if m[1] < ceiling and np.abs(m[0] - best).max() > 0.02]
    point = best if distance == "kl" else asked.descend(best)[0]
    loads = []
    for i in range(len(tree)):
        guess = np.sqrt(_ALLOWED_DEVIANCE * excess * spreads[i, i])
        ends = [
            _interval_end(deviance, s, i, way * guess, least, ceiling)
            for s in starts
            for way in (-1, 1)
        ]
        low, high = min(*ends, point[i]), max(*ends, point[i])
        notes = ["the model fits loosely, so the interval is widened"] * (excess > 1)
        if high - low > _WIDE_LOAD_INTERVAL:
            notes.append(_why_wide(i, spreads, high - low > WIDEST_LOAD_INTERVAL))
        loads.append(
            Load(
                point[i] if high - low <= WIDEST_LOAD_INTERVAL else np.nan,
                low,
                high,
                "; ".join(notes),
            )
        )
    return loads


def _interval_end(
    deviance: Objective, start: Floats, i: int, step: float, least: float, ceiling: float
) -> float:
    """Move load `i` along the valley, and return where the deviance crosses the ceiling."""
    inside, outside, limit = start, None, HIGHEST_LOAD if step > 0 else _LOWEST_LOAD
    step = float(np.clip(step, -0.05, 0.05))
    for _ in range(_PROFILE_STEPS):
        trial = inside.copy()
        trial[i] = inside[i] + step if outside is None else (inside[i] + outside) / 2
        trial, value, _ = deviance.descend(trial, held=i)
        if abs(value - ceiling) < 0.05 * (ceiling - least):
            return float(trial[i])
        if value > ceiling:
            outside = trial[i]
        elif trial[i] == limit:
            break
        else:
            inside, step = trial, float(np.clip(1.5 * step, -0.15, 0.15))
    return float(round(limit) if outside is None else outside)


def _misfit(deviance: Objective, loads: Floats) -> tuple[float, float]:
    """Return the overdispersion, and the share of pairs that the model puts at other
    separations.

    The overdispersion is the factor by which the data scatter more than sampling explains. It is
    1 unless that is significant.
    """
    expected, total = deviance.expected(loads), deviance.counts.sum()
    common = (expected >= _LEAST_EXPECTED) | (deviance.counts >= 4 * _LEAST_EXPECTED)
    seen = np.append(deviance.counts[common], total - deviance.counts[common].sum())
    expected = np.append(expected[common], max(total - expected[common].sum(), 1e-9))
    pearson = np.sum((seen - expected) ** 2 / np.maximum(expected, _LEAST_EXPECTED))
    freedom = max(len(seen) - 1 - len(loads), 1)
    excess = pearson / freedom if stats.chi2.sf(pearson, freedom) < _MISFIT_P else 1.0
    return float(excess), float(np.abs(seen - expected).sum() / 2 / total)


def _why_wide(i: int, spreads: Floats, is_unknown: bool) -> str:
    """Return the note for a wide interval: another queue is confounded with it, or probes are
    few.
    """
    correlation = np.abs(spreads[i]) / np.sqrt(spreads[i, i] * np.diag(spreads))
    tied = [str(j) for j in np.flatnonzero(correlation > _TIED_CORRELATION) if j != i]
    if tied:
        how = "cannot separate" if is_unknown else "only roughly separate"
        return f"the data {how} this queue from queue {' and '.join(tied)}"
    return "too few probes to estimate this queue's load" + " closely" * (not is_unknown)
