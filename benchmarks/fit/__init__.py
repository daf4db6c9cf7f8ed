"""Fitting the weights of the default method."""
