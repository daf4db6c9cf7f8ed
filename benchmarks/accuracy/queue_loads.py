"""How often fit_load() comes within 0.05 of the paper's loads, from 200,000 probes.

Separations are drawn from the computed law, which the tests hold against a simulation. `limit` is
the share that any unbiased estimator could reach, by the law's Fisher information.
"""

import time

import numpy as np
from scipy import stats

import nettimer_py as nt

PROBES, SEEDS, WITHIN = 200_000, 20, 0.05
CASES = [([0.5, 0.6], [-1, 0]), ([0.7, 0.4], [-1, 0]), ([0.2, 0.3], [-1, 0]), ([0.9, 0.8], [-1, 0])]
CASES += [([0.5, 0.3, 0.7], [-1, 0, 0])]


def limit(loads: list[float], parents: list[int]) -> float:
    def law(at: np.ndarray) -> np.ndarray:
        return nt.separation_distribution(at, parents)["probability"].values

    steps = 1e-4 * np.eye(len(loads))
    slopes = np.array([(law(loads + step) - law(loads - step)) / 2e-4 for step in steps])
    information = PROBES * (slopes / np.maximum(law(np.array(loads)), 1e-15)) @ slopes.T
    return 2 * stats.norm.cdf(WITHIN / np.sqrt(np.diag(np.linalg.inv(information)).max())) - 1


def main() -> None:
    print(f"{'loads':18}within  limit  in interval  median error  slowest fit")
    for loads, parents in CASES:
        law = nt.separation_distribution(loads, parents).values
        errors, held, seconds = [], [], []
        for seed in range(SEEDS):
            drawn = np.random.default_rng(seed).choice(
                law[:, :-1], PROBES, p=law[:, -1] / law[:, -1].sum()
            )
            began_s = time.perf_counter()
            fit = nt.fit_load(drawn, parents)
            seconds.append(time.perf_counter() - began_s)
            errors.append(np.abs(fit["load"].fillna(np.inf) - loads).max())
            held.append(((fit["low"] <= loads) & (fit["high"] >= loads)).all())
        print(
            f"{loads!s:18}{np.mean(np.array(errors) <= WITHIN):6.0%}{limit(loads, parents):7.0%}"
            f"{np.mean(held):13.0%}{np.median(errors):14.3f}{max(seconds):11.1f} s"
        )


if __name__ == "__main__":
    main()
