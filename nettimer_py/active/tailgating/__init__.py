"""Every link's capacity by packet tailgating: Lai and Baker, "Measuring Link Bandwidths Using a
Deterministic Model of Packet Delay" (SIGCOMM 2000).

finding   packets -> the flow that holds the probes, in bounded memory
probes    that flow -> the delays of its lone packets and of its pairs
floors    delays -> what they would be with no other traffic, and with clocks that agree
hops      those least delays -> each link's capacity, with its interval
"""
