"""Finds the spikes of a layer, and gives them their derivatives.

Start at `layers`. `trials` picks one of two forms of the potential: `window` for any kernels, or
`state` for LIF layers. `implicit` states the rule by which both differentiate a spike time.
"""
