"""Nothing that matters is cut off silently: by the memory, a kernel's reach or a full buffer."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_trains, neuron

import jaxspike as js
from jaxspike import kernels

STEADY = [np.arange(0.0, 1000.0, 100.0)]
SLOW_MEMBRANE = js.Layer.lif([[250.0]], 1e4, 5.0)
LONG_DELAY = js.Layer([[9.0]], delays=600.0)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


def late_pair(first, second):
    """A term that peaks 900 ms after a spike, if another followed that one by 5 ms."""
    return jnp.exp(-(((first - 900) / 100) ** 2) - (first - second - 5) ** 2)


@pytest.mark.parametrize(
    ("layer", "inputs", "expected"),
    [(SLOW_MEMBRANE, STEADY, 802.638), (LONG_DELAY, [[0.0]], 601.478)],
)
def test_by_default_nothing_is_forgotten(layer, inputs, expected):
    network = js.Network([layer])
    assert_trains(js.simulate(network, inputs, 1000.0).output.to_trains(), [[expected]], 1e-3)
    assert_trains(js.predict(network, inputs), [[expected]], 1e-3)
    assert js.potential(network, inputs, [expected], spiking=False) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("layer", "inputs"),
    [
        (js.Layer([[9.0]], delays=5000.0), [[0.0, 3000.0]]),
        (js.Layer([[2.8]], psp=kernels.Alpha([[700.0]]), refractory=9000.0), [[3900.0]]),
        (js.Layer([[0.6, 0.6]], psp=kernels.Pulse([[4000.0, 1.0]], 9000.0)), [[0.0], [4500.0]]),
        (js.Layer([[9.0]], ahp=kernels.Exponentials([-900, -1], [1, 2000])), [[0.0, 1900, 4200]]),
        (js.Layer([[9.0]], recurrent=js.Synapses([[9.0]], 2500.0)), [[0.0]]),
        (js.Layer([[0.0]], terms=[js.terms.Term([[[2.0]]], late_pair)]), [[3600.0, 3605.0]]),
        (js.Layer.lif([[4.4]], adaptation=kernels.ExponentialAHP(0.2, 3000.0)), [[0, 1e3, 4500]]),
    ],
    ids=["delay", "PSP", "pulse", "AHP", "feedback", "term", "adaptation"],
)
def test_any_slow_part_lasts_across_segments(layer, inputs, float64):
    layer = jax.tree.map(lambda x: x.astype(float), layer)

    def fired(*memory):
        return js.simulate(js.Network([layer], *memory), inputs, 8100.0).output.to_trains()

    (whole,) = fired(1e4)
    assert whole.size and not np.array_equal(whole, *fired(500.0))
    assert_trains(fired(), [whole], 1e-6)
    assert_trains(js.predict(js.Network([layer]), inputs, 8100.0), [whole], 1e-6)


def test_a_term_reaches_as_far_as_its_function():
    layer = js.Layer([[0.0]], terms=[js.terms.Term([[[2.0]]], late_pair)])
    run = js.simulate(js.Network([layer]), [[0.0, 5.0]], 1000.0)
    assert run.output.times[0, 0] == pytest.approx(900.5 - 100 * np.log(2) ** 0.5, abs=0.01)


@pytest.mark.parametrize("order", [1, -1])
def test_a_chosen_memory_and_the_default_share_a_jit_in_any_order(order):
    simulate = jax.jit(lambda x: js.simulate(x, [[0.0]], 1000.0, throw=False))
    networks = js.Network([LONG_DELAY]), js.Network([LONG_DELAY], 500.0)
    whole, cut = [simulate(network) for network in networks[::order]][::order]
    assert whole.status == cut.status == js.Status.OK
    assert (whole.output.counts, cut.output.counts) == (1, 0)


def test_traced_networks_forget_nothing():
    def first_spike(delay):
        return js.simulate(neuron(delays=delay), [[0.0]], 1000.0, max_spikes=2).output.times[0, 0]

    times, slopes = jax.jit(jax.vmap(jax.value_and_grad(first_spike)))(jnp.array([1.0, 600.0]))
    np.testing.assert_allclose([times, slopes], [[2.478, 601.478], [1, 1]], atol=1e-3)


@pytest.mark.parametrize("train", [js.learn, js.kalman])
def test_training_reaches_through_long_delays(train):
    def chain(weight):
        return js.Network([js.Layer([[weight]], 700.0), LONG_DELAY])

    inputs = [np.arange(0.0, 60_000.0, 170.0)]
    result = train(chain(7.5), inputs, js.predict(chain(8.0), inputs), train=["layers[0].weights"])
    assert result.network.layers[0].weights == pytest.approx(8.0, abs=0.02)
    assert result.network.memory == np.inf


def test_the_online_rule_follows_a_delay_that_grows_and_shrinks():
    """The first update adds 900 ms to the delay, and the second takes them off again."""

    def update(gradient, count, network):
        step = jnp.where(count == 0, 900.0, jnp.where(count == 1, -900.0, 0.0))
        return jax.tree.map(lambda x: jnp.full_like(x, step), gradient), count + 1

    rule = js.OnlineRule(
        optax.GradientTransformation(lambda _: jnp.int32(0), update), train="delays"
    )
    state = jax.jit(rule.init)(neuron())
    state = rule.step(state, js.Spikes([[20.0]]), js.Spikes([[10.0, 30.0]]), 100.0)
    silence = js.Spikes([[np.inf]])
    state = rule.step(state, silence, silence, 821.0)
    assert state.spike_counts[0] == 0
    state = rule.step(state, silence, silence, 2.0)
    assert (state.spike_counts[0], state.status) == (1, js.Status.OK)


@pytest.mark.parametrize("memory", [{}, {"memory": 500.0}], ids=["default", "chosen"])
def test_a_saved_model_keeps_its_memory(memory, tmp_path):
    js.Model(js.Network([LONG_DELAY], **memory)).save(tmp_path / "model.npz")
    fired = js.Model.load(tmp_path / "model.npz").predict([[0.0]], 1000.0)
    assert_trains(fired, [[] if memory else [601.478]], 1e-3)


def test_a_huge_weight_reaches_further(either_precision):
    assert js.simulate(neuron(1e8), [[0.0]], 600.0).output.counts == 214
    faint = neuron(1.0, ahp=kernels.ExponentialAHP(1e-5), threshold=1e-8)
    assert js.simulate(faint, [[0.0]], 600.0).output.counts == 214


def test_a_full_buffer_names_its_layer_and_a_size():
    network, inputs = js.Network([js.Layer([[9.0]]), js.Layer([[200.0]])]), [[0.0]]
    needed = int(js.simulate(network, inputs, 100.0).output.counts[0])
    with pytest.raises(RuntimeError, match=rf"layers\[1\].* the 2 .*max_spikes={needed} would do"):
        js.simulate(network, inputs, 100.0, max_spikes=2)
    with pytest.raises(Exception, match=r"layers\[1\].* the 2 .*increase max_spikes"):
        jax.jit(lambda x: js.simulate(x, inputs, 100.0, max_spikes=2))(network).output.to_trains()


def excited(weight, **options):
    """One LIF neuron that excites itself with this weight."""
    feedback = js.Synapses([[weight]], 1.0, kernels.DoubleExponential())
    return js.Network([js.Layer.lif([[5.0]], recurrent=feedback, **options)])


def test_runaway_firing_is_an_error():
    with pytest.raises(RuntimeError, match=r"runaway firing in layers\[0\]"):
        js.simulate(excited(4.0), [[0.0]], 100.0)
    assert js.simulate(excited(4.0), [[0.0]], 100.0, throw=False).status == js.Status.MAX_SPIKES


@pytest.mark.parametrize(
    "network",
    [
        excited(4.0),
        js.Network([js.Layer([[9.0]], ahp=kernels.ExponentialAHP(0.0), refractory=0.0)]),
        js.Network(
            [js.Layer.lif(np.full((20, 1), 5.0), recurrent=js.Synapses(np.full((20, 20), 0.2)))]
        ),
    ],
    ids=["feedback", "no reset", "population"],
)
def test_runaway_firing_stops_every_use(network):
    desired = [[5.0, 150.0]] * network.layers[0].size
    hidden = js.Network([*network.layers, js.Layer(np.ones((1, len(desired))))])
    for use in (
        lambda: js.simulate(network, [[0.0]], 200.0),
        lambda: js.predict(network, [[0.0]]),
        lambda: js.learn(network, [[0.0]], desired, optimizer=js.capped_step(1e-6)),
        lambda: js.kalman(hidden, [[0.0]], desired[:1]),
    ):
        with pytest.raises(RuntimeError, match="runaway firing"):
            use()


def test_fast_firing_that_ends_is_no_runaway():
    assert 100 < js.simulate(excited(4.0), [[0.0]], 40.0).output.counts < 1000
    assert js.simulate(excited(4.0, refractory=0.2), [[0.0]], 100.0).output.counts > 300
    assert js.simulate(excited(0.5), [np.arange(0, 3, 0.01)], 100.0).output.counts > 900


def test_kalman_reports_silence():
    inputs = js.experiments.poisson(1, 5000.0)
    desired = js.predict(neuron(), inputs)
    assert not js.kalman(neuron(1.0), inputs, desired).silent
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert js.kalman(js.Network([js.Layer([[0.1]]), js.Layer([[9.0]])]), inputs, desired).silent
    assert [x.category for x in caught] == [js.SilenceWarning]
