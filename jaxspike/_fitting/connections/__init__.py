"""Tests each input for a connection, and measures its size and latency.

1. `correlogram` counts the target's spikes around those of one input, beside what the model expects
   without that input. `artefacts` allows for faults of the recording.
2. `scan` explains the difference by the `shapes`: *candidates*, which are PSPs at some latency, and
   *mimics*, which look like a connection and are none. It uses `regression` and `onset`.
3. `effects` averages over the candidates, for all inputs of a target together.
4. `table` is what the user sees.

A correlogram is called `gram` in the code. A *deviance* is twice a gain in log likelihood.
"""
