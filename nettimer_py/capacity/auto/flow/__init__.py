"""From the estimates of a flow's blocks, and its slices of time, to the flow's own estimate.

votes, changes, aggregation   the rate that the blocks' pairs agree on, or its last level
history                       the link's rate over time, by the bytes that left in busy time
moving                        which of those is the capacity, and how sure that is
own_queue                     the rate at which its queue drained, where the pairs mislead
siblings                      what other flows between the same hosts add
"""
