"""Kernels that measure a block: its candidate rates, and the quantities that bear on each.

Nothing here decides. A change to what is measured needs a new fit: see benchmarks/fit/.
"""
