"""A network with the labels of its inputs and outputs, and its file."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import kernels
from .._common.foreign import trains_and_labels
from .._common.times import one_time
from .._model.layer import Layer, followers, recognise_lif, tie
from .._model.network import DEFAULT_MEMORY, Network, fires_by_itself, has_default_memory, tied
from .._model.readout import Readout
from .._model.spikes import Inputs, Trains
from .._model.synapses import Synapses
from .._model.usable import usable
from .._running import escape
from .._running.predict import predict
from .._running.state import State
from .._running.stream import last_spike, start_of
from ..terms import Shunting
from .archive import pack, unpack
from .errors import blaming
from .recording import Recording, as_recording
from .states import pack_state, unpack_state
from .write import write_atomically

FORMAT_VERSION = 2
_TYPES = {kind.__name__: kind for kind in (Network, Layer, Synapses, Readout, Shunting)}
_TYPES |= {name: getattr(kernels, name) for name in kernels.__all__ if name != "Custom"}


class Model:
    """A network that knows its inputs by label, and can be saved.

    Args:
        network: The network.
        inputs: The label of the train that drives each input channel. One train may drive
            several. Indices by default.
        outputs: The label of each output neuron. Indices by default.
        info: Anything that JSON can hold, such as the settings of a fit.
        state: A `State` of the network, or a batch of them, to keep with it. Give it to `simulate`
            to go on; `predict` starts from rest.
        noisy: The same neurons with escape noise, as `fit` finds them: a `Model` whose network
            goes with the defaults of `losses.negative_log_likelihood`. `sample` runs it.
    """

    def __init__(
        self,
        network: Network,
        inputs: Sequence[Any] | None = None,
        outputs: Sequence[Any] | None = None,
        info: dict[str, Any] | None = None,
        *,
        state: State | None = None,
        noisy: "Model | None" = None,
    ) -> None:
        network = usable(network, None if inputs is None else len(inputs))
        channels, size = network.layers[0].weights.shape[1], network.layers[-1].size
        self.network = network
        self.inputs = [str(label) for label in (range(channels) if inputs is None else inputs)]
        self.outputs = Recording([[]] * size, outputs).labels
        self.info, self.state, self.noisy = dict(info or {}), state, noisy
        if noisy is not None:
            if not isinstance(noisy, Model) or noisy.outputs != self.outputs:
                raise ValueError("noisy must be a Model with the same outputs")
            escape.require_as_fitted(noisy.network)

    def __repr__(self) -> str:
        sizes = [len(self.inputs), *(layer.size for layer in self.network.layers)]
        return f"Model({'-'.join(map(str, sizes))}, outputs={self.outputs[:6]})"

    def predict(
        self,
        inputs: Inputs,
        duration: float | None = None,
        *,
        progress: bool = False,
    ) -> Recording:
        """Runs `jaxspike.predict`. Labelled trains are matched by label, others by order.

        A fitted cell that fires without input does so for as long as `inputs` last: until their
        last spike by default, and from their first if that is far from time zero.
        """
        channels, start = self._channels(inputs), 0.0
        if self.noisy is not None and fires_by_itself(self.network):
            start, end = _span_of(channels, duration)
            channels, duration = [train - start for train in channels], end - start
        trains = predict(self.network, channels, duration, progress=progress)
        return Recording([train + start for train in trains], self.outputs)

    def sample(self, inputs: Inputs, duration: float | None = None, *, seed: int = 0) -> Recording:
        """Random spikes of a fitted model, as variable from trial to trial as the recorded cells.

        Args:
            inputs: As for `predict`.
            duration: The time at which to stop; by default that of the last input.
            seed: The same seed gives the same spikes.
        """
        if self.noisy is None:
            raise ValueError("this model has no noise to sample: only one from fit has")
        channels = self.noisy._channels(inputs)
        trains = escape.sample(self.noisy.network, channels, *_span_of(channels, duration), seed)
        return Recording(trains, self.outputs)

    def save(self, path: str | os.PathLike) -> None:
        """Writes an .npz file, atomically."""
        write_atomically(path, self._to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Model":
        """Opens a model that this or any earlier release saved."""
        with blaming(path):
            header, arrays = unpack(path, "model", FORMAT_VERSION)
            network = _build(header["network"], arrays)
            if header["version"] == 1:  # it did not say which layers are LIF
                network = Network(map(recognise_lif, network.layers), network.memory)
            state = unpack_state(network, arrays) if header.get("has_state") else None
            outputs, noisy = header["outputs"], header.get("noisy")
            noisy = noisy and cls(_build(noisy["network"], arrays), noisy["inputs"], outputs)
            return cls(network, header["inputs"], outputs, header["info"], state=state, noisy=noisy)

    def _to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {}
        header: dict[str, Any] = {"inputs": self.inputs, "outputs": self.outputs, "info": self.info}
        header["network"] = _describe(tied(usable(self.network)), "network", arrays)
        _build(header["network"], arrays)  # refuses values that would not load again
        if self.state is not None:
            header["has_state"] = True
            arrays |= pack_state(self.network, self.state)
        if self.noisy is not None:
            network = _describe(tied(usable(self.noisy.network)), "noisy", arrays)
            header["noisy"] = {"inputs": self.noisy.inputs, "network": network}
        return pack("model", FORMAT_VERSION, header, arrays)

    def _channels(self, inputs: Inputs) -> Trains:
        given, wanted = as_recording(inputs, "inputs"), list(dict.fromkeys(self.inputs))
        labels = given.labels
        if trains_and_labels(inputs)[1] is None or len(given) == len(wanted) == 1:
            if len(given) != len(wanted):
                raise ValueError(f"inputs has {len(given)} trains, the model takes {len(wanted)}")
            labels = wanted
        # The file that a target was fitted from holds that target too.
        targets = set(self.outputs) if set(wanted) <= set(labels) else set()
        if unknown := sorted(set(labels) - set(wanted) - targets):
            raise ValueError(f"the model has no inputs {unknown[:10]}; it has {wanted[:10]}")
        if absent := sorted(set(wanted) - set(labels)):
            warnings.warn(f"the inputs {absent[:10]} are absent, and count as silent", stacklevel=3)
        trains = dict(zip(labels, given))
        return [trains.get(label, np.empty(0)) for label in self.inputs]


def _span_of(trains: Trains, duration: float | None) -> tuple[float, float]:
    end = last_spike(trains) if duration is None else one_time(duration, "duration")
    return start_of(trains), end


def _describe(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """JSON for a part of a network. Its arrays go into `arrays`, under their paths."""
    if value is None or isinstance(value, float):
        return value
    if isinstance(value, str):  # a plain string would name an array
        return {"word": value}
    if isinstance(value, tuple):
        return [_describe(item, f"{name}.{index}", arrays) for index, item in enumerate(value)]
    if not dataclasses.is_dataclass(value):
        arrays[name] = np.asarray(value)
        return name
    kind = type(value).__name__
    if _TYPES.get(kind) is not type(value):
        raise ValueError(f"{name} is a {kind}, whose code a model file cannot hold")
    fields = (x.name for x in dataclasses.fields(value) if not x.name.startswith("_"))
    parts = {x: _describe(getattr(value, x), f"{name}.{x}", arrays) for x in fields}
    if isinstance(value, Layer):
        parts["tied"] = [path for path, kernel in followers(value).items() if kernel._is_implied]
    if isinstance(value, Network) and has_default_memory(value):
        parts["memory_is_default"] = True
    return {"type": kind} | parts


def _build(description: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(description, str):
        return arrays[description]
    if isinstance(description, list):
        return [_build(item, arrays) for item in description]
    if not isinstance(description, dict):
        return description
    if "word" in description:
        return description["word"]
    notes = {"type", "tied", "memory_is_default"}
    parts = {key: _build(x, arrays) for key, x in description.items() if key not in notes}
    if description.get("memory_is_default") and parts["memory"] == DEFAULT_MEMORY:
        parts["memory"] = DEFAULT_MEMORY  # so that it still warns
    built: Any = _TYPES[description["type"]](**parts)
    return tie(built, *description["tied"]) if "tied" in description else built
