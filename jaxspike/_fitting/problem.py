"""What a fitting rule is given, and what it gives back."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._model.network import Network
from .._model.spikes import Trains, between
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

    @property
    def sizes(self) -> list[int]:
        """The number of inputs, then of neurons in each layer."""
        return [len(self.inputs), *self.hidden, len(self.desired)]

    def checkpoint(self, name: str) -> Path | None:
        return None if self.checkpoints is None else self.checkpoints / f"{name}.npz"


class Fitted(NamedTuple):
    network: Network
    sources: list[int]  # the input train that drives each channel of the network
    updates: int | None  # None for a rule that sees all the spikes at once


def gammas(predicted: Trains, recorded: Trains, start: float, end: float) -> list[float]:
    pairs = zip(between(predicted, start, end), between(recorded, start, end))
    return [coincidence_factor(*pair, end - start) if end > start else np.nan for pair in pairs]
