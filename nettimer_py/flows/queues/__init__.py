"""Signs that the packets of two paths crossed one queue."""
