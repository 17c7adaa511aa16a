"""`Model`: its labels, and its file in every version of the format."""

import json
import os
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import assert_trains, mixed_network, neuron
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspike as js
from jaxspike._io.checkpoint import Checkpoint
from jaxspike._io.model import FORMAT_VERSION

STORED = Path(__file__).parent / "stored"


def test_a_model_comes_back_whole(tmp_path, either_precision):
    model = js.Model(mixed_network(0, (3, 2, 2), 80.0), "aab", ["x", "y"], {"seed": 3})
    model.save(tmp_path / "model.npz")
    loaded = js.Model.load(tmp_path / "model.npz")
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded.network, model.network))
    assert (loaded.inputs, loaded.outputs, loaded.info) == (list("aab"), ["x", "y"], {"seed": 3})


# The arguments of the kernels that cannot be built without any.
KERNEL_ARGUMENTS = {
    "AdaptiveAHP": lambda: (js.kernels.Reset(), js.kernels.ExponentialAHP(0.2, 50.0)),
    "Exponentials": lambda: ([1.0, -1.0], [10.0, 2.0]),
}


@pytest.mark.parametrize("name", sorted(set(js.kernels.__all__) - {"Custom"}))
def test_every_kernel_comes_back_whole(name, tmp_path):
    """The top of `jaxspike/_io/network_format.py` says what a kernel needs for this."""
    default = getattr(js.kernels, name)(*KERNEL_ARGUMENTS.get(name, tuple)())
    kernel = jax.tree.map(lambda constant: 1.5 * constant, default)
    role = "ahp" if kernel(1.0) < 0 else "psp"
    js.Model(js.Network([js.Layer([[1.0]], **{role: kernel})])).save(tmp_path / "model.npz")
    (layer,) = js.Model.load(tmp_path / "model.npz").network.layers
    assert eqx.tree_equal(getattr(layer, role), kernel)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_still_opens(version):
    model = js.Model.load(STORED / f"model-v{version}.npz")
    assert_trains(model.predict(model.info["inputs"]), model.info["spikes"], 1e-3)


def test_a_stored_fit_keeps_its_noisy_network():
    model = js.Model.load(STORED / "model-v2-fit.npz")
    inputs, spikes = js.Recording(model.info["inputs"], ["a", "b"]), model.info["spikes"]
    assert_trains(model.predict(inputs), spikes, 1e-3)
    channels = [inputs[label] for label in model.noisy.inputs]
    loss = js.losses.negative_log_likelihood(model.noisy.network, channels, spikes, 1000.0)
    assert loss == pytest.approx(model.info["loss"], rel=1e-3)


def test_inputs_are_matched_by_label():
    model = js.Model(js.Network([js.Layer(9 * np.eye(2))]), ["a", "b"])
    counts = [len(x) for x in model.predict(js.Recording([[1.0], [1.0, 90.0]], ["b", "a"]))]
    assert counts == [2, 1]
    with pytest.warns(UserWarning, match="'a'.* absent"):
        assert [len(x) for x in model.predict(js.Recording([[1.0]], ["b"]))] == [0, 1]
    with pytest.raises(ValueError, match=r"no inputs \['c'\]"):
        model.predict(js.Recording([[1.0], [2.0]], ["a", "c"]))


def test_a_full_disk_leaves_the_previous_model(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    js.Model(neuron(9.0)).save(tmp_path / "model.npz")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        js.Model(neuron(5.0)).save(tmp_path / "model.npz")
    assert js.Model.load(tmp_path / "model.npz").network.layers[0].weights == 9
    assert os.listdir(tmp_path) == ["model.npz"]


def test_other_files_are_refused(tmp_path):
    path, arrays = tmp_path / "model.npz", dict(np.load(STORED / "model-v1.npz"))
    newer = json.dumps(json.loads(str(arrays["header"])) | {"version": 99})
    changes = {
        "version 99.*upgrade": {"header": newer},
        "not a jaxspike model": {"header": "[]"},
        "allow_pickle": {"network.layers.0.weights": np.array([print], object)},
        "delays": {"network.layers.0.delays": np.array(-1.0)},
    }
    for cause, change in changes.items():
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=cause):
            js.Model.load(path)


@settings(max_examples=200)
@given(st.floats(0, 0.999), st.binary(min_size=1, max_size=4), st.booleans())
def test_a_damaged_file_is_refused_or_unharmed(tmp_path_factory, fraction, noise, cut):
    data, path = (STORED / "model-v1.npz").read_bytes(), tmp_path_factory.getbasetemp() / "m.npz"
    start = int(fraction * len(data))
    path.write_bytes(data[:start] + noise + (b"" if cut else data[start + len(noise) :]))
    try:
        loaded = js.Model.load(path).network
    except ValueError as error:
        assert "cannot read" in str(error)
    else:
        whole = js.Model.load(STORED / "model-v1.npz").network
        assert jax.tree.all(jax.tree.map(np.array_equal, loaded, whole))


def test_a_stored_checkpoint_still_opens():
    state = Checkpoint(STORED / "checkpoint-v1.npz", [1.5, 2]).restore({"done": 0, "weights": 0})
    assert (state["done"], state["weights"].tolist()) == (3, [0.5, 2.0])
