"""What a rule of `fit` is given, and what it gives back."""

from typing import NamedTuple

from ..._common.types import Json
from ..._io.model import Model
from ..._model.network import Network
from ..._model.spikes import Trains
from ..dataset import Dataset
from ..jobs import Jobs
from ..likelihood.estimate import FittedCell
from ..scores import observed_gamma


class Problem(NamedTuple):
    """The part of a recording that is fitted. A rule never sees the rest.

    Attributes:
        dataset: The inputs and the targets, up to `end`.
        cells: The noisy model of each target, which is fitted before any rule runs.
        end: The time at which this part ends, in ms.
        window: A predicted spike is a hit within this many ms of a recorded one.
        hidden: The sizes of the hidden layers that the user asked for.
        jobs: The threads, the seed, the checkpoints, and whether to show progress.
    """

    dataset: Dataset
    cells: list[FittedCell]
    end: float
    window: float
    hidden: tuple[int, ...]
    jobs: Jobs

    @property
    def sizes(self) -> list[int]:
        """The number of inputs, then of neurons in each layer."""
        return [len(self.dataset.inputs), *self.hidden, len(self.dataset.desired)]

    def gammas(self, predictions: Trains) -> list[float]:
        """The coincidence factor of each target's predicted train, on this part."""
        targets = zip(predictions, self.dataset.desired, self.dataset.observed)
        return [
            observed_gamma(predicted, recorded, observed, self.window)
            for predicted, recorded, observed in targets
        ]


class Solution(NamedTuple):
    """A network with one output neuron for each target."""

    network: Network
    sources: list[int]  # the index of the input train that drives each channel of the network
    updates: int | None  # None for a rule that sees all the spikes at once

    def as_model(
        self, dataset: Dataset, *, info: Json | None = None, noisy: Model | None = None
    ) -> Model:
        """The network with the labels of `dataset`. The options are those of `Model`."""
        channels = [dataset.inputs.labels[source] for source in self.sources]
        return Model(self.network, channels, dataset.desired.labels, info, noisy=noisy)
