"""LIF layers, which the engine runs in the state form.

A layer's reset and feedback must follow its threshold and time constants, through training and
saving. And its spikes must be the same under every JAX transformation, on a CPU and on a GPU.
"""

import math
import re
from contextlib import nullcontext
from operator import attrgetter
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import accelerator, assert_close, assert_trains, stack, trains
from test_derivatives import along_a_line, central_difference

import jaxspike as js

STORED = Path(__file__).parent / "stored"


def recurrent_network(seed=0, size=5, channels=4, memory=500.0, delays=0.5):
    """One recurrent LIF layer with random weights."""
    rng = np.random.default_rng(seed)
    feedback = js.Synapses(rng.normal(0, 0.3, (size, size)), 1.0)
    weights = rng.normal(1, 1, (size, channels))
    return js.Network([js.Layer.lif(weights, delays=delays, recurrent=feedback)], memory)


def ragged_batch(seed, channels=4, counts=(30, 0, 12), duration=80.0):
    """Trials of random input, with these `counts` of spikes."""
    rng = np.random.default_rng(seed)
    trials = [(rng.uniform(0, duration, n), rng.integers(channels, size=n)) for n in counts]
    return js.Events.from_trials(trials, channels)


def score(network, inputs, forward_mode=False):
    """A smooth loss that depends on the time of every spike."""
    run = js.simulate(network, inputs, 100.0, max_spikes=32, forward_mode=forward_mode)
    return jnp.sin(jnp.minimum(run.output.times, 100) / 7).sum()


@pytest.mark.slow
def test_the_reset_moves_with_the_threshold_and_the_time_constant():
    def total(network):
        times = js.simulate(network, [[1.0, 3.0, 5.0, 9.0]], 60.0).output.times
        return jnp.where(times < jnp.inf, times, 0).sum()

    (by_layer,) = jax.grad(total)(js.Network([js.Layer.lif([[4.0]], 10.0, 5.0)])).layers
    assert by_layer.psp.tau_mem == pytest.approx(5.71, abs=0.01)
    assert by_layer.threshold == pytest.approx(63.7, abs=0.1)


@pytest.mark.slow
def test_feedback_has_the_layers_psp_unless_it_is_given_one():
    weights = [[0, 0], [6.0, 0]]

    def second_train(feedback):
        layer = js.Layer.lif([[5.0], [0.0]], recurrent=feedback)
        return js.simulate(js.Network([layer]), [[0.0]], 50.0).output.to_trains()[1]

    assert second_train(js.Synapses(weights, 1.0))[0] == pytest.approx(7.109, abs=1e-3)
    assert second_train(js.Synapses(weights, 1.0, js.kernels.MacGregor())).size == 0
    plain = js.Layer([[1.0]], psp=js.kernels.Alpha(), recurrent=js.Synapses([[1.0]]))
    assert type(plain.recurrent.psp) is js.kernels.MacGregor


@pytest.mark.parametrize("optimizer", [js.trainable({"layers": optax.sgd(1.0)}), optax.sgd(1.0)])
def test_a_trained_layer_is_still_lif(optimizer, tmp_path):
    network = recurrent_network()
    gradient = jax.tree.map(jnp.zeros_like, network)
    changes = jnp.float32(2.0), jnp.float32(-0.25)
    gradient = eqx.tree_at(
        lambda x: (x.layers[0].psp.tau_mem, x.layers[0].threshold), gradient, changes
    )
    updates, _ = optimizer.update(gradient, optimizer.init(network), network)
    trained = optax.apply_updates(network, updates)
    js.Model(trained).save(tmp_path / "model.npz")
    loaded = js.Model.load(tmp_path / "model.npz").network
    assert jax.tree.structure(loaded) == jax.tree.structure(network)
    for (layer,) in (loaded.layers, js.from_nir(js.to_nir(trained)).layers):
        assert not jax.tree.leaves((layer.ahp, layer.recurrent.psp))
        layer = layer._effective()
        np.testing.assert_allclose([layer.ahp.tau.max(), layer.recurrent.psp.tau_mem.max()], 8)
        np.testing.assert_allclose(layer.ahp.amplitude, 1.25)


def test_training_a_derived_kernel_is_refused():
    with pytest.raises(ValueError, match=r"no array 'amplitude'.* threshold"):
        js.trainable({"amplitude": optax.sgd(1.0)}).init(recurrent_network())


def test_a_reset_of_its_own_is_kept():
    lif, own = recurrent_network().layers[0], js.kernels.Reset(3.0, 7.0)
    assert eqx.tree_at(lambda x: x.ahp, lif, own)._effective().ahp.amplitude == 3
    assert js.Layer(lif.weights, psp=lif.psp, ahp=own)._effective().ahp.amplitude == 3


def test_stored_lif_layers_fire_as_before():
    """The first layer is LIF with the paper's PSP as feedback; the second has a drifted reset."""
    model = js.Model.load(STORED / "model-v1-lif.npz")
    assert [x._has_derived_reset for x in model.network.layers] == [True, False]
    assert_trains(model.predict(model.info["inputs"]), model.info["spikes"], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("device", [nullcontext, accelerator])
def test_forward_mode_and_the_hessian_through_feedback(device, float64):
    def loss(network, forward_mode=False):
        return jax.vmap(lambda trial: score(network, trial, forward_mode))(ragged_batch(0)).sum()

    line = along_a_line(loss, recurrent_network(memory=30.0))
    with_curvature = jax.jit(lambda x: jax.jvp(jax.value_and_grad(line), (x,), (1.0,)))
    with device():
        (_, reverse), (_, curvature) = with_curvature(0.0)
        slope, bend = central_difference(lambda x: np.array(with_curvature(x)[0]))
        forward = jax.jit(jax.jacfwd(lambda x: line(x, forward_mode=True)))(0.0)
    assert_close(reverse, slope, 1e-6)
    assert_close(forward, reverse, 1e-10)
    assert_close(curvature, bend, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("device", [nullcontext, accelerator])
def test_every_order_of_vmap_and_grad_gives_the_same(device, float64):
    many_delays = np.random.default_rng(0).uniform(0, 5, (5, 4))
    networks = [
        recurrent_network(0, memory=30.0, delays=np.full((5, 4), 0.5)),
        recurrent_network(1, memory=30.0, delays=many_delays),
    ]
    batch = ragged_batch(0)
    alone = jax.jit(jax.grad(score))
    apart = stack([stack([alone(network, trial) for trial in batch]) for network in networks])

    def summed(network):
        pairs = jax.tree.map(lambda x: jnp.stack([x, x]), batch)
        return jax.vmap(jax.vmap(lambda x: score(network, x)))(pairs).sum() / 2

    def together(networks):
        per_trial = jax.vmap(jax.vmap(jax.grad(score), (None, 0)), (0, None))(networks, batch)
        return per_trial, jax.grad(lambda x: jax.vmap(summed)(x).sum())(networks)

    with device():
        per_trial, sums = jax.jit(together)(stack(networks))
    for one, total, expected in zip(*map(jax.tree.leaves, (per_trial, sums, apart))):
        np.testing.assert_allclose(one, expected, rtol=1e-8, atol=1e-9)
        np.testing.assert_allclose(total, expected.sum(1), rtol=1e-8, atol=1e-9)


@pytest.mark.slow
def test_a_users_own_shard_map():
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "x"), jax.sharding.PartitionSpec
    network = js.Network(recurrent_network().layers, readout=js.Readout(np.ones((2, 5))))

    def losses(network, batch):
        run = jax.vmap(lambda x: js.simulate(network, x, 100.0, max_spikes=2048))(batch)
        return run.readout.mean(decay=50.0) + run.readout.max() + run.readout.at([40.0])[..., 0]

    sharded = jax.shard_map(losses, mesh=mesh, in_specs=(spec(), spec("x")), out_specs=spec("x"))

    def by_weights(losses):
        gradient = jax.jit(jax.grad(lambda network: losses(network, ragged_batch(0)).sum()))
        return gradient(network).layers[0].weights

    assert_close(by_weights(sharded), by_weights(losses), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [25.0, math.inf])
def test_a_long_recording_streams(memory, float64):
    # On whole ms, spikes arrive and are forgotten just as a segment ends.
    inputs = [np.round(x) for x in trains(0, 4, 9000.0, 150.0)]
    for delays in (2.0, np.random.default_rng(0).integers(20, size=(5, 4))):
        network = recurrent_network(memory=memory, delays=delays)
        network = eqx.tree_at(lambda x: x.layers[0].weights, network, replace_fn=lambda x: x / 2)
        expected = js.simulate(network, inputs, 9000.0).output.to_trains()
        assert sum(map(len, expected)) > 300
        assert_trains(js.predict(network, inputs, 9000.0), expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("device", [nullcontext, accelerator])
def test_a_late_spike_that_rounds_onto_an_arrival_keeps_its_time(device):
    """In float32, where times of 100 s are 1/128 ms apart. The arrivals have no weight."""
    start, weights = 1e5, np.linspace(4.5, 6, 200)
    layer = js.Layer.lif(np.stack([weights, 0 * weights], 1), delays=0.0, refractory=50.0)
    inputs = [[start], start + np.arange(128) / 16]
    with device():
        run = js.simulate(js.Network([layer]), inputs, start + 10, max_spikes=1)
    crossings = -10 * np.log(0.5 + np.sqrt(0.25 - 1 / weights))
    np.testing.assert_allclose(run.output.times[:, 0] - start, crossings, rtol=0, atol=2 / 128)


@pytest.mark.slow
def test_the_status_is_per_trial():
    network, batch = recurrent_network(), ragged_batch(0, counts=(60, 0, 1, 1))
    batch = eqx.tree_at(lambda x: x.sources, batch, batch.sources.at[2, 0].set(4))
    batch = eqx.tree_at(lambda x: x.times, batch, batch.times.at[3, 0].set(jnp.nan))
    run = jax.jit(
        jax.vmap(lambda net, x: js.simulate(net, x, 100.0, max_spikes=2, throw=False), (None, 0))
    )
    names = [js.Status(x).name for x in run(network, batch).status.tolist()]
    assert names == ["MAX_SPIKES", "OK", "BAD_INPUTS", "BAD_INPUTS"]
    spoilt = jax.tree.map(lambda x: x * np.nan, network)
    assert (run(spoilt, batch).status == js.Status.BAD_WEIGHTS).all()


def large_gradient():
    """A jitted gradient and its arguments, at the size of a real task. It is only lowered."""
    layers = recurrent_network(size=256, channels=700).layers
    network = js.Network(layers, readout=js.Readout(np.ones((2, 256))))

    def loss(network, batch):
        return jax.vmap(lambda x: js.simulate(network, x, 1000.0))(batch).readout.mean().sum()

    return jax.jit(jax.grad(loss)), (network, ragged_batch(0, channels=700, counts=(8000, 9000)))


def gradient_of(path):
    """The gradient by every array is asked for, but only one is read."""
    read = attrgetter(path)
    return jax.jit(lambda network, inputs: read(jax.grad(score)(network, inputs).layers[0]))


@pytest.mark.slow
def test_a_gradient_that_is_not_read_is_not_computed():
    def by_weights_alone(network, inputs):
        def loss(weights):
            return score(eqx.tree_at(lambda x: x.layers[0].weights, network, weights), inputs)

        return jax.grad(loss)(network.layers[0].weights)

    def kernel_calls_in(gradient):
        """What each is asked to do, and the shapes of its results."""
        program = gradient.lower(recurrent_network(), ragged_batch(0)[0]).as_text()
        return re.findall(r"@jaxspike_lif.*?(numbers = .*?>).* -> (.*)", program)

    read = kernel_calls_in(gradient_of("weights"))
    assert len(read) == 2
    assert read == kernel_calls_in(jax.jit(by_weights_alone))
    assert read != kernel_calls_in(jax.jit(jax.grad(score)))


@pytest.mark.slow
def test_a_gradient_that_is_read_alone_is_the_same(float64):
    arguments = recurrent_network(), ragged_batch(0)[0]
    whole = jax.jit(jax.grad(score))(*arguments).layers[0]
    for path in ("recurrent.delays", "psp.tau_mem", "psp.tau_syn", "threshold"):
        assert_close(gradient_of(path)(*arguments), attrgetter(path)(whole), 1e-12)


@pytest.mark.slow
def test_it_lowers_for_cuda_without_callbacks():
    gradient, arguments = large_gradient()
    text = jax.export.export(gradient, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text
