"""Converts networks to and from graphs of the Neuromorphic Intermediate Representation (NIR).

read      `from_nir`, which goes through the next six files
graph     follows the edges, and finds the routes between the nodes of neurons
stages    what each node on such a route does
routes    collapses a route into weights and delays
timing    finds the unit of time, the simulator that wrote the graph, and its step
neurons   turns a node's constants into those of neurons in continuous time
layers    builds a `Layer` or the `Readout` from those and the routes
write     `to_nir`, which lays out the nodes and the edges
nodes     turns a layer's neurons into a node. It refuses any kernel that it does not know
"""
