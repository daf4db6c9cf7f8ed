"""The figure of one flow: its pairs, and what it got over time."""
