"""Where an analysis takes its input from: captures, live traffic, or a CSV of separations."""
