"""What a fitting rule is given, and what it gives back."""

from typing import Any, NamedTuple

from .._io.model import Model
from .._model.network import Network
from .._model.spikes import Trains
from .data import Data
from .jobs import Jobs
from .likelihood.rule import FittedCell
from .scores import gamma


class Problem(NamedTuple):
    """The training part of a recording. A rule never sees the rest."""

    data: Data
    cells: list[FittedCell]  # each target, by its likelihood
    end: float
    window: float
    hidden: tuple[int, ...]
    jobs: Jobs

    @property
    def sizes(self) -> list[int]:
        """The number of inputs, then of neurons in each layer."""
        return [len(self.data.inputs), *self.hidden, len(self.data.desired)]

    def gammas(self, predicted: Trains) -> list[float]:
        targets = zip(predicted, self.data.desired, self.data.observed)
        return [gamma(ours, theirs, observed, self.window) for ours, theirs, observed in targets]


class Fitted(NamedTuple):
    network: Network
    sources: list[int]  # the input train that drives each channel of the network
    updates: int | None  # None for a rule that sees all the spikes at once

    def as_model(
        self, data: Data, info: dict[str, Any] | None = None, noisy: Model | None = None
    ) -> Model:
        channels = [data.inputs.labels[source] for source in self.sources]
        return Model(self.network, channels, data.desired.labels, info, noisy=noisy)
