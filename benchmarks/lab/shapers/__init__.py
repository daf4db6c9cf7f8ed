"""The kernel's own shapers, tbf and htb, under iperf3 and with no delay added."""
