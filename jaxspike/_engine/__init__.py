"""Finds spikes, and gives them their gradient."""
