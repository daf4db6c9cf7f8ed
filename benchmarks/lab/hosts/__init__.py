"""Hosts with the kernel's TCP, in network namespaces: joining, running and capturing them."""
