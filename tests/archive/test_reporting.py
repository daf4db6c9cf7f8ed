"""One report over a dataset."""

import hashlib
from pathlib import Path

import pytest
from support import browsing

import nettimer_py as nt
from nettimer_py.archive import task
from nettimer_py.archive.store import Dataset, Job
from nettimer_py.options.analysis import Options
from nettimer_py.options.selection import Selection
from nettimer_py.simulator.capture import Clock, write_pcap
from nettimer_py.simulator.path import Link

DAY_S = 86_400


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Four days, on one of which the line was slow."""
    folder, dataset = tmp_path_factory.mktemp("captures"), tmp_path_factory.mktemp("dataset")
    Dataset(str(dataset)).prepare({})
    request = task.Request(str(folder), str(dataset), Options(), Selection())
    for day, rate_bps in enumerate((2e7, 8e6, 2e7, 2.2e7)):
        write_pcap(
            path := folder / f"{day}.pcap",
            browsing([Link(rate_bps, 0.002, 0.1)]),
            Clock(day * DAY_S),
        )
        assert task.analyse_one(request, Job.of(path.name, str(path), {"size": 1})).failure is None
    return folder, dataset


def test_it_gives_the_best_usual_and_worst_and_each_digest(archive, tmp_path):
    folder, dataset = archive
    down, up = nt.write_report(dataset, tmp_path / "r.html", claimed="20M").to_dict("records")
    found = [down[f"{name}_bps"] for name in ("best", "usual", "worst")]
    assert found == pytest.approx([2.2e7, 2e7, 8e6], rel=0.02) and up["captures"] == 0
    assert (
        down["verdict"] == "contradicted"
        and "borne out in 3 and is contradicted in 1" in down["reason"]
    )
    markup = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert markup.count("<svg") == 1 and "2025-06-18 15:06:40" in markup
    assert all(hashlib.sha256(file.read_bytes()).hexdigest() in markup for file in folder.iterdir())


def test_hosts_can_be_chosen_and_hidden_but_nothing_analysed_again(archive, tmp_path):
    page = tmp_path / "r.html"
    assert nt.write_report(archive[1], page, host="192.168.1.8").empty
    assert len(nt.write_report(archive[1], page, host="192.168.1.9", anonymize=True)) == 2
    assert "192.168" not in page.read_text(encoding="utf-8")
    with pytest.raises(nt.NettimerError, match="already analysed"):
        nt.write_report(archive[1], page, window=100)


def test_a_dataset_of_format_1_says_what_it_lacks(tmp_path):
    with pytest.warns(nt.NettimerWarning, match="2 of the captures have no lines"):
        nt.write_report(Path(__file__).with_name("format_1"), tmp_path / "r.html")
    assert (tmp_path / "r.html").read_text(encoding="utf-8").count("not recorded") == 2
