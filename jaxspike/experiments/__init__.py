"""The paper's protocol: a witness network makes the spikes that a learner must reproduce."""

from ._demo import demo
from ._pairs import train_pairs
from ._protocol import mape, poisson, witness
from ._reproduce import reproduce

__all__ = ["demo", "mape", "poisson", "reproduce", "train_pairs", "witness"]
