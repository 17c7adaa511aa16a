"""The window form: the potential as the paper writes it, a sum over the spikes that still act.

The mathematics is in `potential` (Eq 1, 2), `perturbation` (Eq 11 to 13) and `bounds`. The other
files evaluate it: `layers` is the entry, `locate` and `search` find the spikes, `derivatives` and
`one_spike` differentiate them, and `windows` reads the spikes that a sum runs over.
"""
