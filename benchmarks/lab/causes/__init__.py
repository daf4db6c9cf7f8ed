"""Real programs on the kernel's TCP, each transfer held back by one known cause."""
