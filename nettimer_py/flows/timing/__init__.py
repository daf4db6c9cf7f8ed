"""The kernels that turn data packets, ACKs and echoes into samples.

Throughout, `flow` is the DIRECTION whose data is being measured and `back` the opposite one. `row`
is the DIRECTION that holds the totals: `flow` itself, unless flows are grouped by hosts.
"""
