"""The methods for probe traffic: CapProbe, PacketTwins, trains and tailgating."""
