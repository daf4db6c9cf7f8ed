"""Where each TCP connection's time went: its stalls and waits, found in the flow table's pass.

`records.py` has the state, `machine.py` follows each packet, `gaps.py` says what a gap was, and
`watch.py` runs them and keeps the events.
"""
