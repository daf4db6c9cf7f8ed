"""Each pair of hosts' capacity, policers and causes across an archive's files, and over time."""

import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds

from nettimer_py.archive.locations import plain_errors
from nettimer_py.archive.store import Dataset
from nettimer_py.output.board import sparkline
from nettimer_py.output.cells import align, fitted
from nettimer_py.results import wording

SUMMARY_FILE = "_summary.csv"
_FREQUENCIES = {"hour": "h", "day": "D"}
_READ_COLUMNS = ["src", "dst", "start", "end", "payload_bytes", "capacity_bps", "confidence"]
_READ_COLUMNS += ["policed_bps", "limited_by"]
_GROUP_COLUMNS = ["src", "dst", "period"]
_SHOWN_PAIRS, _SHOWN_PERIODS, _SHOWN_CAUSES = 40, 30, 3


def summarise(url: str, period: str) -> pd.DataFrame:
    with plain_errors(url):
        return _summarise(Dataset(url), period)


def _summarise(dataset: Dataset, period: str) -> pd.DataFrame:
    """A row for each pair of hosts over all time, with no `period`; then one for each period.

    Only estimates of high or medium confidence count. The capacity is their median: always one of
    them, and never a mean of two different links. Policers and causes are of all the pair's flows.
    """
    flows = _informative_flows(dataset)
    flows["period"] = flows["start"].dt.floor(_FREQUENCIES[period])
    overall = _aggregate(flows.assign(period=pd.Timestamp(0, tz="UTC")))
    overall["period"] = overall["period"].where(overall["flows"] < 0)
    overall = overall.sort_values("payload_bytes", ascending=False, kind="stable")
    summary = pd.concat([overall, _aggregate(flows)], ignore_index=True)
    summary.to_csv(text := io.StringIO(), index=False)
    dataset.put(SUMMARY_FILE, text.getvalue().encode())
    dataset.tidy()
    return summary


def _informative_flows(dataset: Dataset) -> pd.DataFrame:
    """The flows with a trusted capacity, a policer or a known cause.

    The added column `capture` numbers the parts, since a ring buffer reuses its file names.
    """
    is_informative = ds.field("confidence").isin(wording.TRUSTED_CONFIDENCES) | (
        ds.field("policed_bps") > 0
    )
    is_informative |= ds.field("limited_by") != "unknown"

    def read(name: str) -> pa.Table:
        return dataset.rows(name, _READ_COLUMNS, is_informative).replace_schema_metadata()

    with ThreadPoolExecutor() as threads:
        tables = list(threads.map(read, dataset.parts()))
    if tables:
        numbers = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
        return pa.concat_tables(tables).to_pandas().assign(capture=numbers)
    empty = pd.DataFrame({name: pd.Series(dtype=float) for name in [*_READ_COLUMNS, "capture"]})
    return empty.assign(start=pd.Series(dtype="datetime64[ns, UTC]"))


def _aggregate(flows: pd.DataFrame) -> pd.DataFrame:
    groups = flows[flows["confidence"].isin(wording.TRUSTED_CONFIDENCES)].groupby(
        _GROUP_COLUMNS, sort=True
    )
    summary = groups.agg(
        lowest_bps=("capacity_bps", "min"),
        highest_bps=("capacity_bps", "max"),
        files=("capture", "nunique"),
        flows=("capture", "size"),
        payload_bytes=("payload_bytes", "sum"),
        start=("start", "min"),
        end=("end", "max"),
    )
    summary.insert(0, "capacity_bps", groups["capacity_bps"].quantile(0.5, interpolation="higher"))
    policed = flows[flows["policed_bps"] > 0].groupby(_GROUP_COLUMNS)["policed_bps"]
    summary = summary.join(policed.agg(policed_bps="min", policed_flows="size"), how="outer")
    counts = ["files", "flows", "payload_bytes", "policed_flows"]
    summary[counts] = summary[counts].fillna(0).astype("int64")
    causes = flows[flows["limited_by"] != "unknown"].groupby([*_GROUP_COLUMNS, "limited_by"])[
        "payload_bytes"
    ]
    ranked = causes.sum().sort_values(ascending=False, kind="stable").reset_index("limited_by")
    named = ranked["limited_by"].astype(str).groupby(level=_GROUP_COLUMNS).agg(" ".join)
    summary["limited_by"] = named.reindex(summary.index).fillna("unknown")
    return summary.reset_index()


def summary_lines(summary: pd.DataFrame, period: str, width: int) -> list[str]:
    overall, over_time = summary[summary["period"].isna()], summary.dropna(subset="period")
    if overall.empty:
        return ["No flow has an estimate of high or medium confidence."]
    cells = []
    for row in overall.head(_SHOWN_PAIRS).to_dict("records"):
        own = over_time[(over_time["src"] == row["src"]) & (over_time["dst"] == row["dst"])]
        cells.append(
            {
                "hosts": f"{row['src']} > {row['dst']}",
                "capacity": wording.rate(row["capacity_bps"]),
                "lowest": wording.rate(row["lowest_bps"]),
                "highest": wording.rate(row["highest_bps"]),
                "policed to": wording.rate(row["policed_bps"]),
                "limited by": ", ".join(row["limited_by"].split()[:_SHOWN_CAUSES]).replace(
                    "_", " "
                ),
                "files": str(row["files"]),
                "flows": str(row["flows"]),
                f"by {period}": sparkline(
                    np.asarray(own["capacity_bps"])[-_SHOWN_PERIODS:].tolist()
                ),
            }
        )
    more = len(overall) - len(cells)
    table = align(cells, width, spare=("flows", "files", "highest", "lowest"))
    return [*fitted(table + [f"And {more} more in {SUMMARY_FILE}."] * bool(more), width)]
