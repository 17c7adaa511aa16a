"""Reads binary files of named arrays, and the formats that are built on them.

A general container (`numpy`, `matlab`, `hdf5`) only lists its arrays, and `variables` finds the
spikes among them. A format with a fixed structure, such as NWB or `phy`, gives its trains itself.
"""
