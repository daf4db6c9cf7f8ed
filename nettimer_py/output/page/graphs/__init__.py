"""One flow on one time axis: its packets, its periods and its events, as a page or a picture."""
