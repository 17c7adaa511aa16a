"""Fits one cell by the likelihood of its spikes under escape noise.

`cell` is the model, and `estimate` has the steps of the fit. Those use `delays`, `sample_times`,
`prior` and `newton`. Afterwards `goodness` scores the cell, `stability` and `free_run` prepare it
to run on its own spikes, and `networks` turns it into a neuron of the library.
"""
