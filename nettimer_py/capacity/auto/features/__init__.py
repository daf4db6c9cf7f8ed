"""Kernels that measure a block: its candidate rates, and the quantities that bear on each.

A *series* is a block's data packets, or its ACKs, as *points* on the narrow link. Its pairs, trains
and bursts are sorted into *sets* of rates. The peaks of those sets are the *candidates*, or modes.
`extract.py` has the order of the steps, and `records.py` says what each feature means.

Nothing here decides. A change to what is measured needs a new fit: see benchmarks/fit/.
"""
