"""What a fitting rule is given, and what it gives back."""

from typing import NamedTuple

from .._network import Network
from .._spikes import Trains


class Problem(NamedTuple):
    """The training part of a recording. A rule never sees the rest."""

    inputs: Trains
    desired: Trains
    start: float
    end: float
    hidden: tuple[int, ...]
    seed: int
    progress: bool


class Fitted(NamedTuple):
    network: Network
    sources: list[int]  # the input train that drives each channel of the network
    updates: int


def between(trains: Trains, start: float, end: float) -> Trains:
    return [train[(train >= start) & (train < end)] for train in trains]
