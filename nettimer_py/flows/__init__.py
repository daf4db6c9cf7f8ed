"""Packets in, samples out: the flow table, and the blocks that it hands on."""
