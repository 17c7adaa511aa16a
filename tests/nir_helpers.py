"""Compares spikes in continuous time with those of a simulator that goes in steps."""

import numpy as np

import jaxspike as js


def trains_of(raster, step):
    """A raster `[steps, ...]` of counts as one train a channel."""
    times = step * np.arange(len(raster))
    return [np.repeat(times, x.astype(int)) for x in raster.reshape(len(raster), -1).T]


def run(network, raster, step):
    """The output trains for a raster. The buffers are alike, so that it compiles once."""
    inputs = js.Spikes.from_trains(trains_of(raster, step), 128)
    return js.simulate(network, inputs, step * len(raster), max_spikes=2048).output.to_trains()


def share_within(ours, theirs, reach):
    """The share of one side's spikes that have one of the other within `reach`: the lower one."""
    gaps = [np.abs(np.subtract.outer(*pair)) for pair in zip(ours, theirs, strict=True)]
    nearest = [np.concatenate([x.min(axis, initial=np.inf) for x in gaps]) for axis in (0, 1)]
    return min(np.mean(x <= 1.001 * reach) for x in nearest)
