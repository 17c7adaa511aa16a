"""The state form: for sums of exponentials, a few numbers a neuron hold the whole past."""
