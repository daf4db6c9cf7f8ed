"""Packets in capture order in, packets on a clock that never goes back out."""
