"""Estimate a host's access line: the rate that unrelated peers share, and that none exceeds."""
