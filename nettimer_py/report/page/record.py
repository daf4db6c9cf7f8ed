"""The measured error rates that a report quotes. docs/accuracy.md has their method, and a test
keeps the two the same."""

from typing import NamedTuple


class Score(NamedTuple):
    cases: str
    right: str
    wrong_when_high: str
    published: str


SCORES = (
    Score("47 flows that other people captured", "89%", "0 of 19", "53%"),
    Score("570 on simulated access networks", "93%", "2 of 460", "49%"),
    Score("92 simulated lines, down", "87%", "0 of 74", "-"),
    Score("92 simulated lines, up", "52%", "0 of 30", "-"),
    Score("28 lines faster than every server, down", "64%", "1 of 1", "-"),
)
