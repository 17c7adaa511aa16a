"""The state form: with the kernels of a LIF neuron, a few numbers hold its whole past.

The window form sums a kernel over every spike that still acts. Here the same potential (Eq 1 and
2) is carried along as a state that decays in closed form, so each arrival is handled once.

A good order in which to read the files:

1. `traces`, `neurons` and `circuit` hold the mathematics of the state, and a group as arrays.
2. `kernel/` is the C++ that finds the spikes and their gradients, on a CPU or a GPU. `call` calls
   it, once `library` and `cuda` have loaded it.
3. `past`, `potential` and `readout` work out in JAX what follows from the spikes.

Throughout, `by_x` is the derivative of the loss by `x`, and `own` spikes are those that the layer
itself fires. A spike is *emitted* by its source, *lands* on a target after the synapse's delay,
and *expires* when it is `memory` ms old. Times are in ms, and rates are per ms.
"""
