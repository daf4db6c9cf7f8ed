"""Read a corpus: a folder of cases as lab/make_corpus.py writes them, or a .tar.xz of one."""

import json
import tarfile
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

Truth = dict[str, Any]


def cases(corpora: Iterable[str | Path]) -> Iterator[tuple[Path, Truth]]:
    """Each finished case's folder and truth. An archive's folders last until its last case.

    A folder may also hold archives, which are read after its own cases.
    """
    for corpus in map(Path, corpora):
        if corpus.is_dir():
            for truth in sorted(corpus.glob("*/truth.json")):
                yield truth.parent, json.loads(truth.read_text())
            yield from cases(sorted(corpus.glob("*.tar.xz")))
        else:
            with tempfile.TemporaryDirectory() as scratch, tarfile.open(corpus) as archive:
                archive.extractall(scratch, filter="data")
                yield from cases([scratch])
