"""Measures the paper's rule on the device at hand."""
