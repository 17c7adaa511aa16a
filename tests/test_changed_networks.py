"""Networks that were changed after they were built, as JAX users do."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_trains, neuron

import jaxspike as js

pytestmark = pytest.mark.slow

INPUTS = [[0.0, 300.25, 3000.5], [4.0, 301.0, 3001.0]]


def two_layers(delays=0.5):
    return js.Network([js.Layer([[9.0, 1.0], [1.0, 9.0]], delays), js.Layer([[5.0, 5.0]])])


def changed(where, value, network=None):
    """The network with one part replaced, which its constructor never sees."""
    return eqx.tree_at(where, network or two_layers(), value)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.int32])
def test_narrow_weights_do_not_narrow_the_times(dtype):
    weights = [layer.weights.astype(dtype) for layer in two_layers().layers]
    narrow = changed(lambda x: [layer.weights for layer in x.layers], weights)
    expected = js.predict(two_layers(), INPUTS)
    assert len(expected[0]) >= 3
    assert_trains(js.predict(narrow, INPUTS), expected, 0)


@pytest.mark.parametrize("delays", [jnp.array([1.0, 7.0]), [1.0, 7.0], 3, np.timedelta64(2, "ms")])
def test_delays_broadcast_as_in_the_constructor(delays):
    ours = js.predict(changed(lambda x: x.layers[0].delays, delays), INPUTS)
    assert_trains(ours, js.predict(two_layers(delays), INPUTS), 0)


# Public functions that take a network.
USES = [
    lambda x: js.simulate(x, INPUTS, 10.0),
    lambda x: jax.jit(lambda y: js.simulate(y, INPUTS, 10.0))(x),
    lambda x: js.predict(x, INPUTS),
    lambda x: js.potential(x, INPUTS, [1.0]),
    lambda x: js.learn(x, INPUTS, [[1.0]]),
    lambda x: js.kalman(x, INPUTS, [[1.0]]),
    lambda x: js.OnlineRule().init(x),
    lambda x: js.scale_to_rate(x, INPUTS, 10.0, 10.0),
    lambda x: js.check_gradient(x, INPUTS, 10.0, [[1.0]]),
    lambda x: js.analytic.gradient(x, INPUTS, [[1.0]], 10.0),
    lambda x: js.experiments.train_pairs([x], [x], 10),
    js.Model,
]


@pytest.mark.parametrize(
    ("where", "value", "cause"),
    [
        (lambda x: x.layers[0], js.Layer(np.ones((3, 2))), r"layers\[0\] has 3 neurons"),
        (lambda x: x.layers[1].weights, jnp.ones(2), r"layers\[1\]\.weights must be a \[post"),
        (lambda x: x.layers[0].delays, jnp.ones(3), r"layers\[0\]\.delays has shape \(3,\)"),
        (lambda x: x.layers[1].threshold, jnp.ones(2), r"layers\[1\]\.threshold has shape"),
        (lambda x: x.layers[0].refractory, jnp.ones((2, 1)), "refractory has shape"),
        (lambda x: x.layers[0].psp.tau, jnp.ones(3), "psp has shape"),
        (lambda x: x.layers[0].ahp.tau, jnp.ones((2, 2)), "ahp has shape"),
        (lambda x: x.layers[0].psp, jnp.ones(2), "psp must be a kernel"),
        (lambda x: x.layers[0].weights, jnp.ones((2, 2), complex), "must be real numbers"),
        (lambda x: x.layers[0].weights, jnp.ones((2, 2), bool), "must be real numbers"),
        (lambda x: x.layers[0].recurrent, js.Synapses([[1.0]]), "recurrent must be Synapses"),
        (lambda x: x.readout, js.Readout([[1.0, 1.0]]), "readout.weights expects 2"),
    ],
)
def test_what_the_constructor_refuses_is_refused_on_use(where, value, cause):
    network = eqx.tree_at(where, two_layers(), value, is_leaf=lambda x: x is None)
    for use in USES:
        with pytest.raises(ValueError, match=cause):
            use(network)


@pytest.mark.parametrize("name", ["weights", "delays", "threshold"])
def test_kalman_checks_values(name):
    network = eqx.tree_at(
        lambda x: getattr(x.layers[0], name), neuron(), replace_fn=lambda x: x / 0
    )
    with pytest.raises(ValueError, match=name):
        js.kalman(network, [[0.0]], [[3.0]])


def test_a_lif_layer_refuses_a_psp_that_its_reset_cannot_follow():
    network = js.Network([js.Layer.lif(np.ones((2, 2)))])
    by_input = changed(lambda x: x.layers[0].psp.tau_mem, jnp.array([5.0, 9.0]), network)
    with pytest.raises(ValueError, match=r"give it the shape \(2, 1\)"):
        js.Model(by_input)
    status = jax.jit(lambda x: js.simulate(x, INPUTS, 10.0, throw=False).status)(by_input)
    assert status == js.Status.BAD_KERNEL
    with pytest.raises(ValueError, match="psp must be DoubleExponential or Alpha"):
        js.Model(changed(lambda x: x.layers[0].psp, js.kernels.MacGregor(), network))


def test_a_lif_layer_has_no_reset_to_change_but_takes_a_new_one():
    def potential(network):
        return js.potential(network, [[0.0]], [10.0]).item()

    lif = js.Network([js.Layer.lif([[9.0]])])
    with pytest.raises(AttributeError, match=r"follows its threshold and psp\.tau_mem"):
        changed(lambda x: x.layers[0].ahp.amplitude, 3.0, lif)
    assert potential(changed(lambda x: x.layers[0].ahp, js.kernels.Reset(3.0), lif)) != potential(
        lif
    )


def test_every_array_of_a_lif_layer_has_an_effect():
    def total(layer):
        times = js.simulate(js.Network([layer]), [[0.0]], 30.0).output.times
        return jnp.where(times < jnp.inf, times, 0).sum()

    parts = {"adaptation": js.kernels.ExponentialAHP(0.1, 50.0), "recurrent": js.Synapses([[0.3]])}
    gradient = jax.grad(total)(js.Layer.lif([[20.0]], refractory=1.5, bias=0.1, **parts))
    assert [path for path, x in jax.tree.leaves_with_path(gradient) if not x.all()] == []


def test_changed_inputs():
    events = js.Events([0.0, 1.0], [0, 0], 1)
    with pytest.raises(ValueError, match="must both be"):
        js.simulate(neuron(), eqx.tree_at(lambda x: x.sources, events, jnp.int32([0])), 10.0)
    late, wanted = js.Spikes([[1000.0, 1001.0]]), js.Spikes([[1000.5]])
    narrow = jax.tree.map(lambda x: x.astype(jnp.float16), (late, wanted))
    assert js.losses.impact_error(*narrow, 1002.1) == js.losses.impact_error(late, wanted, 1002.1)


@pytest.mark.parametrize(
    "layer", [js.Layer([[9.0]]), js.Layer.lif([[9.0]])], ids=["window", "state"]
)
def test_an_empty_batch_gives_an_empty_result(layer):
    network = js.Network([layer], readout=js.Readout([[1.0]]))
    inputs = js.Spikes(np.zeros((0, 1, 2)))
    runs = jax.vmap(lambda x: js.simulate(network, x, 10.0, max_spikes=3))(inputs)
    assert (runs.output.times.shape, runs.readout.mean().shape) == ((0, 1, 3), (0, 1))


def test_trainable_takes_a_line_search():
    def loss(network):
        return ((network.layers[0].weights - network.layers[0].delays) ** 2).sum()

    network, optimizer = neuron(delays=4.0), js.trainable({"weights": optax.lbfgs()})
    value, gradient = jax.value_and_grad(loss)(network)
    extra = {"value": value, "grad": gradient, "value_fn": loss}
    step, _ = optimizer.update(gradient, optimizer.init(network), network, **extra)
    assert loss(optax.apply_updates(network, step)) < value
    assert step.layers[0].delays == 0


def test_an_online_optimiser_sees_the_loss():
    plateau = optax.contrib.reduce_on_plateau(factor=0.5, patience=1)
    rule = js.OnlineRule(optax.chain(optax.sgd(1e-3), plateau))
    state = rule.step(rule.init(neuron()), js.Spikes([[0.0]]), js.Spikes([[40.0]]), 50.0)
    assert 0 < state.optimizer_state[1].best_value < state.error


def test_trainable_is_an_optax_optimiser_like_any_other():
    feedback = js.Synapses([[1.0]], 1.0)
    network = js.Network([js.Layer.lif([[9.0]], recurrent=feedback)])
    plateau = optax.contrib.reduce_on_plateau(factor=0.5, patience=1)
    optimizer = js.trainable({"weights": optax.chain(optax.sgd(1.0), plateau)})

    def step(network, state):
        gradient = jax.tree.map(jnp.ones_like, network)
        updates, state = optimizer.update(gradient, state, network, value=1.0)
        return optax.apply_updates(network, updates), state

    state = optimizer.init(network)
    for _ in range(3):
        network, state = jax.jit(step, donate_argnums=(0, 1))(network, state)
    assert network.layers[0].weights == 9 - 1 - 0.5 - 0.25
