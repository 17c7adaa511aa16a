"""Spikes, layers, networks and status codes: data only."""
