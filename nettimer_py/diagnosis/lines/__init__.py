"""A host's own line, from all its flows: a rate that unrelated peers share, and none exceeds."""
