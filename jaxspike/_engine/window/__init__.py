"""The window form: the potential as a sum over the spikes that still act."""
