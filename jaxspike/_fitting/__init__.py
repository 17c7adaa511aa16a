"""Fits a network to a recording, and scores it on a part that it has not seen.

Start at `fit.py`, which runs the steps in order. These words are used throughout:

- A *target* is a recorded neuron that is to be modelled.
- A *cell* is the noisy model of one target, whose log rate is linear in its weights.
- A *rule* turns the fitted part of the recording into a network without noise.
- A network *runs free* if it is fed its own spikes, and not the recorded ones.
- `gamma` is the coincidence factor Γ of `metrics.coincidence_factor`.

Nearly all of this is NumPy on the host, and times are in ms.
"""
