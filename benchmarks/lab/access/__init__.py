"""Access networks in ns-3: Wi-Fi, LTE, managed queues, shared Ethernet, cable, DSL and fibre."""
