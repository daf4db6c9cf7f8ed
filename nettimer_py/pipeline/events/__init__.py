"""A capture's events: the flow table's stalls, with what DNS, ICMP and the estimates add."""
