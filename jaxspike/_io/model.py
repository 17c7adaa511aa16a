"""`Model`: a network with the labels of its inputs and outputs, which can be saved and loaded.

A model file is an archive (`archive.py`) that holds the network (`network_format.py`) and perhaps
a state (`states.py`). To see what a new kernel needs in order to be saved, read the top of
`network_format.py`.

Every released version of the format must still load; `tests/stored/` has files of each.
"""

import os
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._common.foreign import trains_and_labels
from .._common.times import finite_time
from .._common.types import Json
from .._model.checked_network import checked_network
from .._model.network import Network, fires_by_itself
from .._model.spikes import Inputs, Trains
from .._running import escape
from .._running.predict import predict
from .._running.state import State
from .._running.stream import last_spike, start_of
from .archive import pack, unpack
from .errors import blaming
from .network_format import build_network, describe_network
from .recording import Recording, as_recording
from .states import pack_state, unpack_state
from .write import write_atomically

FORMAT_VERSION = 3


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

    Examples:
        Only the input "left" drives this neuron, wherever it stands in the recording.

        >>> import jaxspike as js
        >>> network = js.Network([js.Layer.lif([[5.0, 0.0]])])
        >>> js.Model(network, ["left", "right"], ["cell"]).save("model.npz")
        >>> model = js.Model.load("model.npz")
        >>> output = model.predict(js.Recording([[10.0], [40.0]], ["right", "left"]))
        >>> output["cell"].round(1).tolist()
        [43.7]
    """

    def __init__(
        self,
        network: Network,
        inputs: Sequence[object] | None = None,
        outputs: Sequence[object] | None = None,
        info: Json | None = None,
        *,
        state: State | None = None,
        noisy: "Model | None" = None,
    ) -> None:
        network = checked_network(network, None if inputs is None else len(inputs))
        channels, neurons = (
            network._channels,
            (network.layers or network._parts)[-1].weights.shape[0],
        )
        self.network = network
        self.inputs = [str(label) for label in (range(channels) if inputs is None else inputs)]
        self.outputs = Recording([[]] * neurons, outputs).labels  # which checks the labels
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

        Args:
            inputs: One train for each distinct label in the model's `inputs`, in ms.
            duration: The time at which to stop, in ms; by default as in `jaxspike.predict`.
            progress: Whether to show a progress bar.

        Returns:
            The spikes of the output neurons in ms, under the model's labels.
        """
        channels, start = self._channels(inputs), 0.0
        if self.noisy is not None and fires_by_itself(self.network):
            start, end = _start_and_end(channels, duration)
            channels, duration = [train - start for train in channels], end - start
        trains = predict(self.network, channels, duration, progress=progress)
        return Recording([train + start for train in trains], self.outputs)

    def sample(self, inputs: Inputs, duration: float | None = None, *, seed: int = 0) -> Recording:
        """Random spikes of a fitted model, as variable from trial to trial as the recorded cells.

        Args:
            inputs: As for `predict`.
            duration: The time at which to stop, in ms; by default that of the last input.
            seed: The same seed gives the same spikes.

        Returns:
            The spikes of the output neurons in ms, under the model's labels.

        Examples:
            `fit(...).model` has noise already. Here a neuron is given it by hand.

            >>> import jaxspike as js
            >>> network = js.Network([js.Layer([[3.0]], psp=js.kernels.Alpha())])
            >>> model = js.Model(network, noisy=js.Model(network))
            >>> (first,), (second,) = (model.sample([[10.0]], 50.0, seed=seed) for seed in (0, 1))
            >>> bool(10 < first[0] < 20), bool(first[0] == second[0])
            (True, False)
        """
        if self.noisy is None:
            raise ValueError("this model has no noise to sample: only one from fit has")
        channels = self.noisy._channels(inputs)
        start, end = _start_and_end(channels, duration)
        trains = escape.sample(self.noisy.network, channels, start, end, seed)
        return Recording(trains, self.outputs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the model as an .npz file. A crash leaves any earlier file at `path` whole.

        The file holds no code, so a network with a `Custom` kernel or a `Term` is refused.
        """
        write_atomically(path, self._to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Opens a model that this or any earlier release saved."""
        with blaming(path):
            header, arrays = unpack(path, "model", FORMAT_VERSION)
            build = partial(build_network, arrays=arrays, version=header["version"])
            network = build(header["network"])
            state = unpack_state(network, arrays) if header.get("has_state") else None
            outputs, noisy = header["outputs"], None
            if stored := header.get("noisy"):
                noisy = cls(build(stored["network"]), stored["inputs"], outputs)
            return cls(network, header["inputs"], outputs, header["info"], state=state, noisy=noisy)

    def _to_bytes(self) -> bytes:
        """The content of the model's file."""
        header: Json = {"inputs": self.inputs, "outputs": self.outputs, "info": self.info}
        header["network"], arrays = describe_network(self.network, "network")
        build_network(header["network"], arrays, FORMAT_VERSION)  # refuses what would not load
        if self.state is not None:
            header["has_state"] = True
            arrays |= pack_state(self.network, self.state)
        if self.noisy is not None:
            noisy_network, noisy_arrays = describe_network(self.noisy.network, "noisy")
            header["noisy"] = {"inputs": self.noisy.inputs, "network": noisy_network}
            arrays |= noisy_arrays
        return pack("model", FORMAT_VERSION, header, arrays)

    def _channels(self, inputs: Inputs) -> Trains:
        """The train for each input channel. A channel whose label is absent is silent."""
        recording, wanted = as_recording(inputs, "inputs"), list(dict.fromkeys(self.inputs))
        _, own_labels = trains_and_labels(inputs)
        labels = recording.labels
        if own_labels is None or len(recording) == len(wanted) == 1:  # then the order counts
            if len(recording) != len(wanted):
                raise ValueError(
                    f"inputs has {len(recording)} trains, the model takes {len(wanted)}"
                )
            labels = wanted
        # The file that a target was fitted from holds that target too.
        targets = set(self.outputs) if set(wanted) <= set(labels) else set()
        if unknown := sorted(set(labels) - set(wanted) - targets):
            raise ValueError(f"the model has no inputs {unknown[:10]}; it has {wanted[:10]}")
        if absent := sorted(set(wanted) - set(labels)):
            warnings.warn(f"the inputs {absent[:10]} are absent, and count as silent", stacklevel=3)
        trains = dict(zip(labels, recording))
        return [trains.get(label, np.empty(0)) for label in self.inputs]


def _start_and_end(trains: Trains, duration: float | None) -> tuple[float, float]:
    """The time that a recording covers, in ms."""
    end = last_spike(trains) if duration is None else finite_time(duration, "duration")
    return start_of(trains), end
