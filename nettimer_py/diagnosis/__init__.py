"""What the estimates mean: what held a transfer back, and how fast a host's own line is."""
