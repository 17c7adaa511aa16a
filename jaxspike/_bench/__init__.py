"""Measures the paper's rule on the device at hand, for `jaxspike bench`.

`workloads` has the work, and `table` times it and counts its loop turns.
"""
