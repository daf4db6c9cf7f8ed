"""Files and pipes in, indexed frames out: compression, containers and tshark; and pcap writing."""
