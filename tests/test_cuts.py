"""Nothing that matters is cut off silently: by the memory, a kernel's reach or a full buffer."""

import math
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SYNAPSES, assert_trains, neuron

import jaxspike as js
from jaxspike import kernels
from jaxspike._model.forgetting import is_forgetful

STEADY = [np.arange(0.0, 1000.0, 100.0)]
SLOW_MEMBRANE = js.Layer.lif([[250.0]], 1e4, 5.0)
LONG_DELAY = js.Layer([[9.0]], delays=600.0)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


def plateau(first, second):
    """A term that never decays for two spikes of the same age."""
    return jnp.tanh(first) * jnp.exp(-jnp.abs(first - second))


@pytest.mark.parametrize(
    ("layer", "memory", "inputs", "expected"),
    [(SLOW_MEMBRANE, math.inf, STEADY, 802.638), (LONG_DELAY, 1000.0, [[0.0]], 601.478)],
)
def test_the_default_memory_warns_and_a_longer_one_is_right(layer, memory, inputs, expected):
    with pytest.warns(UserWarning, match="default memory of 500 ms"):
        js.simulate(js.Network([layer]), inputs, 1000.0)
    run = js.simulate(js.Network([layer], memory), inputs, 1000.0)
    assert_trains(run.output.to_trains(), [[expected]], 1e-3)


def test_a_cut_that_is_chosen_or_never_made_is_no_fault():
    assert js.simulate(js.Network([LONG_DELAY], 500.0), [[0.0]], 1000.0).status == js.Status.OK
    assert js.simulate(js.Network([LONG_DELAY]), [[600.0]], 1000.0).status == js.Status.OK


def test_the_cut_is_seen_in_traced_networks():
    def runs(*, throw):
        def run(delay):
            return js.simulate(neuron(delays=delay), [[0.0]], 1000.0, max_spikes=2, throw=throw)

        return jax.jit(jax.vmap(run))(jnp.array([1.0, 600.0]))

    assert runs(throw=False).status.tolist() == [js.Status.OK, js.Status.SHORT_MEMORY]
    with pytest.warns(UserWarning, match="default memory"):
        times = np.asarray(runs(throw=True).output.times)
    np.testing.assert_allclose(times[:, 0, 0], [2.478, np.inf], atol=1e-3)


@pytest.mark.parametrize(
    "use",
    [
        lambda x: js.predict(x, STEADY),
        lambda x: js.potential(x, STEADY, [900.0], spiking=False),
        lambda x: js.OnlineRule().init(x),
        lambda x: js.learn(x, STEADY, [[700.0]]),
        lambda x: js.kalman(x, STEADY, [[700.0]]),
    ],
)
def test_every_use_warns_and_a_saved_model_still_does(use, tmp_path):
    js.Model(js.Network([LONG_DELAY])).save(tmp_path / "model.npz")
    with pytest.raises(UserWarning, match="default memory"):
        use(js.Model.load(tmp_path / "model.npz").network)


@pytest.mark.parametrize("memory", [{}, {"memory": 500.0}], ids=["default", "chosen"])
def test_a_copy_knows_whether_its_memory_was_chosen(memory):
    copied = pickle.loads(pickle.dumps(js.Network([LONG_DELAY], **memory)))
    status = js.simulate(copied, [[0.0]], 1000.0, throw=False).status
    assert status == (js.Status.OK if memory else js.Status.SHORT_MEMORY)


def test_which_responses_matter():
    def forgets(weights=((1.0,),), **parts):
        return jax.jit(is_forgetful)(js.Network([js.Layer(weights, **parts)]))

    alpha, beta, tau, sign = SYNAPSES.T
    assert not forgets([100 * sign], delays=0.9, psp=kernels.MacGregor(alpha, beta, tau))
    assert not forgets([[0.0, 1.0]], psp=kernels.Alpha([1000.0, 10.0]))
    assert not forgets(psp=kernels.DoubleExponential(50.0, 10.0))
    assert not forgets(terms=[js.terms.Shunting([[[1.0]]])])
    assert forgets(psp=kernels.DoubleExponential(100.0, 10.0))
    assert forgets([[1e9]], psp=kernels.DoubleExponential(30.0, 10.0))
    assert forgets(ahp=kernels.ExponentialAHP(0.1, 300.0))
    assert forgets(recurrent=js.Synapses([[1.0]], 495.0))
    assert forgets(terms=[js.terms.Term([[[1.0]]], plateau)])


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
