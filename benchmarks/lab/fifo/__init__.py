"""Chains of first-in, first-out links with cross traffic."""
