"""Sort packets by time, take the steps out of the capture's clock, and validate its timestamps."""
