"""Links whose rate moves, and fixed ones on which only the flow's share does."""
