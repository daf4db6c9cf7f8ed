"""Each queue's load, from how far apart it draws pairs of probes (queueing tomography).

queue        the exact law of a pair's separation through one slotted queue
tree         that law chained along paths, and joint over a multicast tree
fit          the loads that explain observed separations, with intervals
tracker      the same for loads that drift or step
utilisation  the narrow link's load from a capture, where packets have all sizes
"""
