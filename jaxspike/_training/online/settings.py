"""An `OnlineRule`, as it applies to one network. It is a static argument of the compiled step."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import optax
from jaxtyping import Bool, Int

from ..._common.types import Scalar, Time
from ..._model.spikes import Spikes
from ...losses import impact_error
from .parameters import Parameters

Loss = Callable[[Spikes, Spikes, Time], Scalar]  # of the output, the desired spikes, and now


class Settings(NamedTuple):
    optimizer: optax.GradientTransformation
    loss: Loss | None  # None for the paper's error
    lag: float
    keep_sign: bool
    simplified: bool
    max_updates: int | None
    supervised: tuple[tuple[int, int], ...]  # (layer, neuron) for each desired train
    parameters: Parameters

    @property
    def supervised_layers(self) -> list[int]:
        return sorted({layer for layer, _ in self.supervised})

    def loss_for(self, memory: Time) -> Loss:
        return self.loss or partial(impact_error, memory=cast(float, memory))  # it may be traced

    def trains_of(self, layer: int, size: int) -> Int[np.ndarray, " neurons"]:
        """The index of each neuron's desired train, or one past the last if it has none."""
        trains = {
            neuron: train for train, (at, neuron) in enumerate(self.supervised) if at == layer
        }
        return np.array([trains.get(x, len(self.supervised)) for x in range(size)], np.int32)

    def is_supervised(self, layer: int, size: int) -> Bool[np.ndarray, " neurons"]:
        return self.trains_of(layer, size) < len(self.supervised)
