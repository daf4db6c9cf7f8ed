"""A report over a dataset, from what it recorded of each capture."""

import json
import math
import posixpath

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from nettimer_py.archive.locations import plain_errors
from nettimer_py.archive.store import Dataset
from nettimer_py.errors import NettimerError
from nettimer_py.options.brief import Brief
from nettimer_py.options.selection import Selection
from nettimer_py.report.files import Place, replacing
from nettimer_py.report.page import history
from nettimer_py.report.page.history import Capture
from nettimer_py.results.columns import Result
from nettimer_py.runtime.apart import apart


def write_history(url: str, output: Place, brief: Brief, wanted: Selection) -> Result:
    with plain_errors(url):
        dataset = Dataset(url)
        dataset.manifest()
        captures = [_capture(dataset, path) for path in dataset.parts()]
    captures.sort(key=lambda one: (str(one.start), one.name))
    lines = history.summarise(captures, brief, wanted)
    name = posixpath.basename(dataset.root.rstrip("/"))
    with apart(history.__name__, "render_history") as render_history:
        page = render_history(name, captures, lines, brief, wanted)
    with replacing(output) as draft:
        draft.write_bytes(page.encode())
    older = sum(capture.lines is None for capture in captures)
    warning = f"{older} of the captures have no lines recorded: run them into a new dataset"
    return Result("lines", history.columns_of(lines), {"warnings": [warning] * bool(older)})


def _capture(dataset: Dataset, path: str) -> Capture:
    try:
        with dataset.files.open(path) as file:
            metadata = pq.read_schema(file).metadata
        account = json.loads(metadata[b"nettimer.capture"])
        sha256, lines = (metadata.get(key) for key in (b"nettimer.sha256", b"nettimer.lines"))
    except (pa.ArrowException, KeyError, TypeError, ValueError) as error:
        raise NettimerError(f"{path}: is damaged; delete it, and run the batch again") from error
    start = np.datetime64(account["start"].rstrip("Z"), "ns") if account["start"] else None
    rows = lines and [
        {"queue_delay_s": math.nan}  # which older datasets did not record
        | {name: math.nan if value is None else value for name, value in row.items()}
        | ({"high_bps": math.inf} if row["low_bps"] and not row["high_bps"] else {})
        for row in json.loads(lines)
    ]
    name = account["files"][0]
    warnings = [warning.removeprefix(f"{name}: ") for warning in account["warnings"]]
    return Capture(name, start, account["packets"], warnings, sha256 and sha256.decode(), rows)
