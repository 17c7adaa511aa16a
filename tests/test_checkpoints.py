"""A checkpoint goes on with the run that wrote it, and with no other."""

import shutil
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import flat

import jaxspike as js
from jaxspike._io.checkpoint import Checkpoint
from jaxspike._training import fingerprints

STORED = Path(__file__).parent / "stored"
NETWORK, LEARNER = (js.Network([js.Layer([x])]) for x in ([7.0, 3.0], [6.0, 4.0]))
INPUTS, DESIRED = [np.arange(0, 9000, x) for x in (70.0, 110.0)], [np.arange(3, 9000, 140.0)]

RUNS = {
    "learn": lambda **x: js.learn(NETWORK, INPUTS, DESIRED, **x).network,
    "kalman": lambda **x: js.kalman(NETWORK, INPUTS, DESIRED, **x).network,
    "pairs": lambda **x: js.experiments.train_pairs([NETWORK], [LEARNER], 50, **x).learners,
}


def deep_run(**options):
    """The first hidden neuron fires more than its share of the layer's capacity."""
    first = js.Layer([[9.0, 38.0], [8.0, 7.0], [6.0, 9.0]], ahp=js.kernels.ExponentialAHP(4.0, 2.0))
    feedback = js.Synapses([[0.0, 0.5], [-1.0, 0.0]], 2.0)
    last = js.Layer([[0.5, 3.0, 1.0], [0.6, 3.0, 4.0]], recurrent=feedback)
    desired = [DESIRED[0], DESIRED[0] + 31.0]
    return js.learn(js.Network([first, last]), INPUTS, desired, 4400.0, **options)


def copy_of(name, folder):
    return shutil.copy(STORED / f"checkpoint-{name}.npz", folder)


@pytest.mark.parametrize(
    "name", ["learn", *(pytest.param(x, marks=pytest.mark.slow) for x in ("kalman", "pairs"))]
)
def test_a_run_of_version_1_goes_on(name, tmp_path):
    with pytest.warns(UserWarning, match="version 1"):
        resumed = RUNS[name](checkpoint=copy_of(f"v1-{name}", tmp_path))
    np.testing.assert_allclose(resumed.layers[0].weights, RUNS[name]().layers[0].weights, 1e-4)


@pytest.mark.slow
def test_a_deep_run_of_version_1_goes_on_as_that_release_did(tmp_path, float64):
    with pytest.warns(UserWarning, match="version 1"):
        resumed = deep_run(checkpoint=copy_of("v1-deep", tmp_path))
    expected = np.load(STORED / "checkpoint-v1-deep-result.npy")
    np.testing.assert_allclose(flat(resumed.network), expected, rtol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_a_run_of_a_later_version_goes_on(version, tmp_path):
    calls = []
    resumed = RUNS["learn"](
        checkpoint=copy_of(version, tmp_path), callback=lambda _, updates: calls.append(updates)
    )
    assert len(calls) == 2  # of three segments
    np.testing.assert_allclose(resumed.layers[0].weights, RUNS["learn"]().layers[0].weights, 1e-4)


LIF = js.Network([js.Layer.lif([[5.0, 3.0]], [12.0], recurrent=js.Synapses([[-0.5]], 2.0))])
NAMED = js.trainable({"weights": optax.adam(1e-3), "threshold": optax.adam(1e-4)})
ADAPTATION = js.kernels.ExponentialAHP(0.1, 50.0)  # which outlasts the earlier memory of 500 ms
SLOW = js.Network([js.Layer.lif([[5.0, 3.0]], 12.0, adaptation=ADAPTATION, bias=0.2)])
ADAPTING = js.trainable({"weights": optax.adam(1e-3), "adaptation": optax.adam(1e-3)})
LIF_RUNS = {
    "lif": lambda **x: js.learn(LIF, INPUTS, DESIRED, **x),
    "lif-named": lambda **x: js.learn(LIF, INPUTS, DESIRED, optimizer=NAMED, **x),
    "lif-slow": lambda **x: js.learn(SLOW, INPUTS, DESIRED, optimizer=ADAPTING, **x),
    "lif-kalman": lambda **x: js.kalman(LIF, INPUTS, DESIRED, **x),
    "lif-kalman-psp": lambda **x: js.kalman(LIF, INPUTS, DESIRED, train=["psp", "weights"], **x),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIF_RUNS)
def test_a_run_whose_lif_layer_held_copies_goes_on(name, tmp_path):
    later, whole = [], []
    path = copy_of(f"v3-{name}", tmp_path)
    resumed = LIF_RUNS[name](checkpoint=path, callback=lambda _, updates: later.append(updates))
    expected = LIF_RUNS[name](callback=lambda _, updates: whole.append(updates))
    assert later == whole[1:]
    assert eqx.tree_equal(resumed.network, expected.network, rtol=1e-3)


def test_leaves_are_found_by_name(tmp_path):
    Checkpoint(tmp_path / "state.npz").store({"first": 1, "second": 2})
    assert Checkpoint(tmp_path / "state.npz").restore({"second": 0}) == {"second": 2}


def test_a_memory_of_500_ms_is_not_the_default(tmp_path):
    with pytest.raises(ValueError, match=r"\(memory"):
        chosen = js.Network(NETWORK.layers, 500.0)
        js.learn(chosen, INPUTS, DESIRED, checkpoint=copy_of("v4", tmp_path))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"optimizer": js.capped_step(0.02)}, r"\(optimizer\)"),
        ({"loss": js.losses.van_rossum}, r"\(loss\)"),
        ({"keep_sign": False}, r"\(keep_sign\)"),
        ({"simplified": True}, r"\(simplified\)"),
        ({"train": "delays"}, r"\(.*train"),
        ({"lag": 2.0}, r"\(lag\)"),
        ({"max_updates": 5}, "past max_updates"),
        ({"network": js.Network(NETWORK.layers, 200.0)}, r"\(memory"),
        ({"network": LEARNER}, "other data"),
    ],
)
def test_another_run_is_refused(options, cause, tmp_path):
    arguments = {"network": NETWORK, "inputs": INPUTS, "desired": DESIRED} | options
    with pytest.raises(ValueError, match=cause):
        js.learn(**arguments, checkpoint=copy_of("v2", tmp_path))


def late(factor):
    return js.capped_step(schedule=optax.piecewise_constant_schedule(1.0, {10**6: factor}))


def impact(horizon):
    return lambda *x: js.losses.impact_error(*x, horizon=horizon)


def with_psp(function):
    return js.Network([js.Layer([[1.0]], psp=js.kernels.Custom(function))])


@pytest.mark.parametrize(
    ("make", "first", "second"),
    [
        (lambda x: js.OnlineRule(optax.adam(1e-3, b2=x)), 0.999, 0.99),
        (lambda x: js.OnlineRule(optax.adam(1e-3, eps=x)), 1e-8, 1e-7),
        (lambda x: js.OnlineRule(optax.adamw(1e-3, weight_decay=x)), 1e-4, 2e-4),
        (lambda x: js.OnlineRule(late(x)), 0.5, 0.6),
        (lambda x: js.OnlineRule(loss=impact(x)), 150.0, 140.0),
        (lambda x: with_psp(lambda age: jnp.exp(-age / x)), 5.0, 5.5),
    ],
)
@pytest.mark.slow
def test_code_is_known_by_its_results(make, first, second, tmp_path):
    def checkpoint(value):
        def settings():
            if isinstance(made := make(value), js.Network):
                return fingerprints.of_network(made)
            return fingerprints.of_rule(made._settings(NETWORK), NETWORK)

        return Checkpoint(tmp_path / "state.npz", settings=settings)

    checkpoint(first).store(3)
    assert jax.tree.leaves(checkpoint(first).restore(0)) == [3]
    with pytest.raises(ValueError, match="other data or settings"):
        checkpoint(second).restore(0)


def test_pairs_under_another_rule_are_refused(tmp_path, monkeypatch):
    def train(rule):
        return js.experiments.train_pairs([NETWORK], [LEARNER], 50, rule, checkpoint=path)

    def store_and_stop(self, fresh, *_):
        self.store(fresh)
        raise KeyboardInterrupt

    path = tmp_path / "pairs.npz"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "restore", store_and_stop)
        train(js.OnlineRule())
    with pytest.raises(ValueError, match=r"\(optimizer\)"):
        train(js.OnlineRule(js.capped_step(0.1)))
