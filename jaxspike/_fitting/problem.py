"""What a fitting rule is given, and what it gives back."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._network import Network
from .._spikes import Trains
from ..metrics import coincidence_factor


class Problem(NamedTuple):
    """The training part of a recording. A rule never sees the rest."""

    inputs: Trains
    desired: Trains
    start: float
    end: float
    hidden: tuple[int, ...]
    seed: int
    progress: bool
    checkpoints: Path | None

    def checkpoint(self, name: str) -> Path | None:
        return None if self.checkpoints is None else self.checkpoints / f"{name}.npz"


class Fitted(NamedTuple):
    network: Network
    sources: list[int]  # the input train that drives each channel of the network
    updates: int | None  # None for a rule that sees all the spikes at once


def between(trains: Trains, start: float, end: float) -> Trains:
    return [train[(train >= start) & (train < end)] for train in trains]


def gammas(predicted: Trains, recorded: Trains, start: float, end: float) -> list[float]:
    pairs = zip(between(predicted, start, end), between(recorded, start, end))
    return [coincidence_factor(*pair, end - start) if end > start else np.nan for pair in pairs]
