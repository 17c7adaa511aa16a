"""Checks, units and progress bars, for every other part."""
