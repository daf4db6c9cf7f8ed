"""Cut a flow's time into periods, and say what held it back in each. Nothing here is fitted.

    counting    samples -> a record of `tallies` for each quarter of a second, in three steps:
                `layout` leaves out idle time, `sending` follows the sender, `busy` the link
    states      those -> periods of about a second, each with the state that the flow was in
    slices      the small record that is kept of all that, until the flow ends
    grid        slices -> sums over equal intervals

A state does not depend on the capacity. `capacity/auto/flow/` measures the link in the time that
it was busy, and `diagnosis/causes.py` turns states into causes.
"""
