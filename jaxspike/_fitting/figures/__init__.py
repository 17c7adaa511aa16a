"""The three figures of a fit: the overview, the connections and the kernels.

matplotlib is slow to import, so these files import it only for types, or when they draw.
"""
