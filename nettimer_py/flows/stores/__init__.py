"""The flow table's three stores of fixed size: connections, packets in flight, and samples."""
