"""Runs a network with fixed weights: trials, streams and potentials."""
