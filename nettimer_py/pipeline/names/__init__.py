"""The names of flows: remembering them, and choosing and pooling flows by them."""
