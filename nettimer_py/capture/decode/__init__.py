"""Frames in, packets out: link layers, tunnels, IP, fragments and transport headers."""
