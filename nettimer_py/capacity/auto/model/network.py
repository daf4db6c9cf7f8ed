"""A small fitted network that turns each candidate's evidence into weights.

Two layers read a candidate alone. A third also sees, feature by feature, the most that any faster
and any slower candidate showed, since a mode is judged against its rivals. The weights are plain
numbers in weights.json, written by benchmarks/fit/refit.py.
"""

import functools
import json
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.auto.model.products import Layer, Matrix
from nettimer_py.runtime.kernels import kernel

WEIGHTS_FILE = Path(__file__).with_name("weights.json")
SHARED = 32  # features of the second layer that rivals see
QUANTITIES = records.SETS * (records.RINGS + 1)  # the first column of the evidence after the sets


@functools.cache
def _layers() -> list[Layer]:
    layers = json.loads(WEIGHTS_FILE.read_text())["layers"]
    return [
        Layer(
            np.array(layer["weights"], np.float32) * np.float32(layer["unit"]),
            np.array(layer["bias"], np.float32),
        )
        for layer in layers
    ]


def weigh(evidence: Matrix, blocks: NDArray[np.int64]) -> Matrix:
    """The outputs for each candidate. They come block by block, and fastest first in each."""
    first, second, third, last, _ = _layers()
    own = second(first(evidence, floor=0), floor=0)
    with_rivals = np.zeros((len(own), own.shape[1] + 2 * SHARED), np.float32)
    with_rivals[:, : own.shape[1]] = own
    _add_rivals(own, blocks, with_rivals)
    return last(third(with_rivals, floor=0))


def outlier_score(evidence: Matrix) -> Matrix:
    """How far each candidate's physical quantities are from those of the fit's examples.

    It is a Mahalanobis distance, scaled so that 1 in 200 of those examples lie beyond 1.
    """
    return np.linalg.norm(_layers()[-1](evidence[:, QUANTITIES:]), axis=1)


@kernel
def _add_rivals(own: Matrix, blocks: NDArray[np.int64], joined: Matrix) -> None:
    faster = own.shape[1]
    slower, last = faster + SHARED, len(own) - 1
    for row in range(last):
        if blocks[row] == blocks[row + 1]:
            for j in range(SHARED):
                joined[row + 1, faster + j] = max(joined[row, faster + j], own[row, j])
        back = last - row
        if blocks[back] == blocks[back - 1]:
            for j in range(SHARED):
                joined[back - 1, slower + j] = max(joined[back, slower + j], own[back, j])
