"""Converts networks to and from graphs of the Neuromorphic Intermediate Representation (NIR).

`write` holds `to_nir`. `read` holds `from_nir`, which goes through the other files in turn:

    graph     follows the edges, and finds the weights and delays between the nodes of neurons
    timing    finds the graph's unit of time, and the step of the simulator that wrote it
    neurons   turns a node's constants into those of neurons in continuous time
    layers    builds a `Layer` or a `Readout` from those

**A new kernel needs nothing here.** NIR's neurons are LIF, so `to_nir` refuses any kernel that it
does not know, and names it. Only if the kernel is a LIF neuron's PSP or reset in another guise, add
it to `_time_constants` or `_threshold_and_reset` in `write`. `from_nir` builds only
`DoubleExponential`, `Pulse` and `Reset`, in `layers`.
"""
