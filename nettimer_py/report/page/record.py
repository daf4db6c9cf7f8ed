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
    Score("570 on simulated access networks", "95%", "2 of 470", "49%"),
    Score("97 simulated lines, down", "85%", "0 of 75", "-"),
    Score("97 simulated lines, up", "56%", "0 of 22", "-"),
    Score("23 lines faster than every server, down", "65%", "1 of 1", "-"),
)
