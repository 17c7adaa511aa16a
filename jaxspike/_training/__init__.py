"""Ways to train a network, and what they need around them.

- `online/` is the paper's rule. `kalman` is the other rule for long recordings, and `filtering` is
  its compiled step. Both report through `result`, and describe their code to a checkpoint with
  `fingerprints`.
- `trainable` makes an optax optimiser for a whole network.
- `initialise` scales weights for a firing rate, with the shortcut in `estimate` where it applies.
- `gradcheck` checks a gradient against `differences`, and returns a `gradient_table`.
- `encode` turns values into input spikes.
"""
