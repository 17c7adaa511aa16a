"""The paper's protocol: a witness network makes the spikes that a learner must reproduce.

A *witness* has random weights, and its spikes on Poisson input are the desired ones. A *learner* of
the same shape starts from other weights, and sees only those spikes. The two make a *pair*, and the
MAPE says how far apart their weights are.

`poisson`, `witness` and `mape` are the protocol's parts, and `train_pairs` runs it on many pairs.
`reproduce` runs the paper's experiments by name, and `demo` shows one pair.
"""

from ._demo import demo
from ._protocol import mape, poisson, witness
from ._reproduce import reproduce
from ._train_pairs import train_pairs

__all__ = ["demo", "mape", "poisson", "reproduce", "train_pairs", "witness"]
