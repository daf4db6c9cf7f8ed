"""Samples in, estimates out. Nothing here reads a file or a clock."""
