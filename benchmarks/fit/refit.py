"""Fit the weights of method="auto" on lab cases, and write them into the package.

    refit.py FOLDER [--make] [--epochs N]

With --make, first make any cases of RECIPE that FOLDER lacks. That needs root and what
../lab/README.md lists, and takes about an hour. The fit needs PyTorch.
"""

import argparse
import json
import multiprocessing
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.fit import model
from benchmarks.fit.examples import Example, examples_of
from benchmarks.lab import corpus
from nettimer_py.estimators.auto import network, records

# (family, cases, seed). Keep other seeds for checking.
RECIPE = (
    ("ns3", 1500, 1001),
    ("wide", 3000, 1001),
    ("wide", 4400, 1002),
    ("shapedwide", 900, 1001),
    ("sparse", 2500, 1001),
    ("plain", 900, 1001),
    ("linux", 300, 1001),
    ("shaped", 70, 1001),
    ("trickle", 30, 1001),
    ("linuxwide", 300, 1001),
)
_REAL_KERNEL = ("linux", "shaped", "trickle", "linuxwide")
_LEVELS = 999  # a layer's weights are stored as whole numbers up to this, and one unit


def make_cases(folder: Path) -> None:
    for family, count, seed in RECIPE:
        target = folder / str(seed)
        if not (target / f"{family}-{count - 1:03}").exists():
            words = ["-m", "benchmarks.lab.make_corpus", family, count, seed, target]
            subprocess.run([sys.executable, *map(str, words)], check=True)


def repeats(example: Example) -> int:
    """How often an example is shown in an epoch: real kernels and whole captures count double."""
    return (1 if example.spoiled else 2) * (2 if example.case.split("-")[0] in _REAL_KERNEL else 1)


def write_weights(ranker: model.Ranker) -> None:
    layers = []
    for layer in ranker.layers:
        weights = layer.weight.detach().numpy().T.astype(float)
        unit = float(f"{np.abs(weights).max() / _LEVELS:.4g}")
        whole = np.rint(weights / unit).astype(int).tolist()
        rows = ",\n".join(json.dumps(row, separators=(",", ":")) for row in whole)
        bias = json.dumps([round(value, 4) for value in layer.bias.tolist()])
        layers.append(f'{{"unit": {unit}, "bias": {bias}, "weights": [\n{rows}]}}')
    inputs = json.dumps(records.EVIDENCE.names)
    body = ",\n".join(layers)
    network.WEIGHTS_FILE.write_text(f'{{"inputs": {inputs},\n"layers": [\n{body}]}}\n')


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--make", action="store_true")
    parser.add_argument("--epochs", type=int, default=12)
    arguments = parser.parse_args()
    if arguments.make:
        make_cases(arguments.folder)
    seeds = sorted({arguments.folder / str(seed) for _, _, seed in RECIPE})
    with multiprocessing.Pool() as pool:
        by_case = pool.starmap(examples_of, corpus.cases(seeds), chunksize=16)
    examples = [example for case in by_case for example in case]
    print(f"{len(examples)} examples from {len(by_case)} cases")
    shown = np.array([repeats(example) for example in examples])
    write_weights(model.train(model.Examples(examples), shown, arguments.epochs))


if __name__ == "__main__":
    main()
