"""The paper's protocol: a witness network makes the spikes that a learner must reproduce."""

from ._demo import demo
from ._protocol import mape, poisson, witness

__all__ = ["demo", "mape", "poisson", "witness"]
