"""The measured error rates that a report quotes. docs/accuracy.md has their method, and a test
keeps the two the same."""

from typing import NamedTuple


class Score(NamedTuple):
    cases: str
    right: str
    wrong_when_high: str
    published: str


SCORES = (
    Score("47 flows that other people captured", "91%", "0 of 21", "53%"),
    Score("570 on simulated access networks", "93%", "0 of 453", "49%"),
    Score("406 simulated lines, down", "85%", "3 of 315", "-"),
    Score("406 simulated lines, up", "57%", "1 of 110", "-"),
    Score("114 lines faster than every server, down", "53%", "4 of 5", "-"),
)
