"""Two captures in, one stream out: which flow is which, and which packet came first."""
