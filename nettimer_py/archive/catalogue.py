"""Which captures a dataset holds, and whether a file adds one, repeats one or extends one.

A part goes only when another holds all its packets. That one is written first, and names the parts
that it replaces, so a run that ends in between neither loses nor doubles a row.
"""

import json
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from nettimer_py.archive.fingerprints import Fingerprint
from nettimer_py.archive.outlines import Outline, conversations
from nettimer_py.archive.store import COPIES, Dataset, Job


@dataclass(frozen=True)
class Analysed:
    """What a worker made of a file."""

    table: Any
    fingerprint: Fingerprint
    outline: Outline
    earlier_outlines: set[Outline]  # at the `Catalogue.outlined_lengths`


class Catalogue:
    def __init__(self, dataset: Dataset, jobs: list[Job]) -> None:
        """Also finishes any replacement that was cut short."""
        self._dataset = dataset
        self._by_first_hash: defaultdict[int, set[str]] = defaultdict(set)
        self._outlined: dict[str, Outline] = {}  # the parts that have no fingerprint
        self._added: set[str] = set()  # in this run
        self._parts: set[str] = set()
        replaced: set[str] = set()
        for name, part in dataset.describe_all():
            if part is None:  # its capture is done again, if it is there
                continue
            replaced.update(part.replaces)
            self._parts.add(name)
            if part.fingerprint:
                self._by_first_hash[part.fingerprint.first_hash].add(name)
            elif part.account["packets"]:
                self._outlined[name] = Outline.of(part.account)
        for name in replaced & self._parts:
            self._remove(name)
        self._saved, present = self._read_copies(), {job.part for job in jobs}
        # For each file that needs no part of its own: the part that holds its packets, if any.
        self._copies = {
            name: holder
            for name, holder in self._saved.items()
            if name in present and (holder is None or holder in self._parts)
        }

    def is_done(self, job: Job) -> bool:
        """Whether this file was seen before, with the same name, size and modification time."""
        return job.part in self._parts or job.part in self._copies

    def outlined_lengths(self) -> bytes:
        """The packet counts of the parts that have no fingerprint, for `Outliner`."""
        lengths = [outline.records for outline in self._outlined.values()]
        return np.unique(np.array(lengths, "<i8")).tobytes()

    def add(self, job: Job, new: Analysed) -> bool:
        """Store a capture's part. Returns False if the dataset held all its packets already."""
        if not new.fingerprint.packets:
            self._copies[job.part] = None
            return True
        holder, shorter = self._relatives(job, new)
        if holder:
            self._copies[job.part] = holder
            return False
        self._dataset.add(job.part, new.table, shorter)
        self._parts.add(job.part)
        self._by_first_hash[new.fingerprint.first_hash].add(job.part)
        is_news = self._added.isdisjoint(shorter)
        self._added.add(job.part)
        for name in shorter:
            self._remove(name)
            moved = [copy for copy, holder in self._copies.items() if holder == name]
            self._copies |= dict.fromkeys([name, *moved], job.part)
        return is_news

    def save(self) -> None:
        if self._copies != self._saved:
            self._dataset.put(COPIES, json.dumps(self._copies, indent=1).encode())

    def _relatives(self, job: Job, new: Analysed) -> tuple[str | None, list[str]]:
        """Returns the stored part that holds all the new capture's packets, if there is one; and
        otherwise the stored parts that are a start of the new capture."""
        shorter = []
        for name in sorted(self._by_first_hash[new.fingerprint.first_hash] & self._parts):
            part = self._dataset.describe(name)
            assert part.fingerprint
            if new.fingerprint.begins_with(part.fingerprint):
                # Of equal copies in one run, the first by name stays, whichever was done first.
                is_preferred = name in self._added and job.name < part.account["files"][0]
                if new.fingerprint.packets == part.fingerprint.packets and not is_preferred:
                    return name, []
                shorter.append(name)
            elif part.fingerprint.begins_with(new.fingerprint):
                return name, []
        for name, outline in self._outlined.items():
            is_start = outline in new.earlier_outlines
            if name not in self._parts or not (is_start or outline.may_begin_with(new.outline)):
                continue
            stored, own = conversations(self._dataset.rows(name)), conversations(new.table)
            if is_start and stored <= own:
                if outline.records == new.outline.records:
                    return name, []
                shorter.append(name)
            elif not is_start and own <= stored:
                return name, []
        return None, shorter

    def _remove(self, name: str) -> None:
        self._dataset.files.rm_file(self._dataset.path(name))
        self._parts.remove(name)

    def _read_copies(self) -> dict[str, str | None]:
        """The list of duplicate files. If it is missing or damaged, they are just read again."""
        try:
            return dict(json.loads(self._dataset.files.cat_file(self._dataset.path(COPIES))))
        except (FileNotFoundError, TypeError, ValueError):
            return {}
