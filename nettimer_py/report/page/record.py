"""The measured error rates that a report quotes. docs/accuracy.md has their method, and a test
keeps the two the same."""

from typing import NamedTuple


class Score(NamedTuple):
    cases: str
    right: str
    wrong_when_high: str
    published: str


SCORES = (Score("Flows that other people captured", "X", "X", "X"),)
