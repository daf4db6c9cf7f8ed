"""PacketTwins: pairs of two sizes L1 < L2, sent in both orders.

Every mode of the dispersion appears twice, D with the larger packet second and D' with the
smaller. Each link that the pair crosses without queueing together widens the split D - D', so the
twin modes with the greatest split were last spaced by the narrow link; of those, the one with the
smallest dispersion had nothing between its packets. Then C = (L1 + L2) / (D + D'), equation 6.
"""
