"""Packets from an interface, through libpcap, and saving them as they pass."""
