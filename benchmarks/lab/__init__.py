"""Makes captures of paths whose capacity is known. README.md describes the families."""
