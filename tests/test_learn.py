import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracle
import pytest
from helpers import assert_close, flat, mixed_network, neuron, spikes, stack, trains
from test_simulate import PEAK

import jaxspike as js
from jaxspike.experiments import mape, poisson, witness

STEP = js.capped_step(0.1)


def capped(gradient):
    return -gradient * min(1, 0.1 / (np.linalg.norm(gradient) or 1))


@pytest.mark.parametrize(
    "sizes", [(4, 2), pytest.param((4, 3, 2, 2), marks=pytest.mark.slow)], ids=str
)
def test_updates_equal_the_longhand_sum_over_stamped_spikes(sizes, float64):
    for seed in range(2):
        network = mixed_network(seed, sizes)
        inputs, desired = trains(seed, 4, 250.0), trains(seed + 50, 2, 250.0)
        _, weights, gradients = oracle.run(network, inputs, 250.0, desired, capped)
        result = js.learn(network, inputs, desired, 250.0, STEP, keep_sign=False)
        assert result.updates == len(gradients) > 20
        assert np.abs(weights - flat(network)).max() > 0.1
        assert_close(flat(result.network) - flat(network), weights - flat(network), 1e-8)


@pytest.mark.slow
def test_steps_of_any_length_batch_and_are_capped_one_by_one(float64):
    rule = js.OnlineRule(STEP, keep_sign=False)
    networks = [mixed_network(seed, (4, 2), memory=40.0) for seed in range(3)]
    cases = [(trains(seed, 4, 600.0), trains(seed + 50, 2, 600.0)) for seed in range(3)]
    state = jax.vmap(rule.init)(stack(networks))
    for start, end in ((0, 37.0), (37.0, 37.5), (37.5, 300.0), (300.0, 600.0)):
        pieces = [
            [js.Spikes.from_trains([t[(t >= start) & (t < end)] - start for t in x], 24) for x in c]
            for c in cases
        ]
        state = jax.vmap(rule.step, (0, 0, 0, None))(state, *stack(pieces), end - start)
    assert not state.status.any()
    for index, (network, case) in enumerate(zip(networks, cases)):
        alone = js.learn(network, *case, 600.0, STEP, keep_sign=False)
        assert state.updates[index] == alone.updates
        assert_close(state.network.layers[0].weights[index], alone.network.layers[0].weights, 1e-7)


@pytest.mark.slow
def test_a_step_reports_spikes_outside_its_segment():
    rule = js.OnlineRule()
    state = rule.step(rule.init(neuron()), spikes(0, 1, 200.0), spikes(1, 1, 50.0), 50.0)
    assert state.status == js.Status.BAD_INPUTS


def test_any_optimizer_and_loss():
    def latest_spike(output, desired, now):
        ours, theirs = (jnp.where(x.times < now, x.times, -1e4).max() for x in (output, desired))
        return jnp.where(abs(ours - theirs) < 10, (ours - theirs) ** 2, 0)

    inputs = [np.arange(0.0, 30000.0, 100.0)]
    desired = js.predict(neuron(8.0), inputs)
    result = js.learn(neuron(10.0), inputs, desired, None, optax.adam(0.02), loss=latest_spike)
    assert mape(result.network, neuron(8.0)) < 0.01
    assert result.curve[-1, 1] < 0.01 * result.curve[0, 1]


@pytest.mark.slow
def test_weights_keep_their_sign_unless_told_otherwise():
    network = js.Network([js.Layer([[9.0, 0.05, 0.0]])])
    inputs = [np.arange(0.0, 9000.0, 100.0)] * 3
    desired = [inputs[0] + 3.0]
    kept = flat(js.learn(network, inputs, desired).network)
    assert kept[1:] == pytest.approx([0.0005, 0])
    assert (flat(js.learn(network, inputs, desired, keep_sign=False).network)[1:] < 0).all()


def test_a_grazing_spike_takes_a_step_of_the_caps_length():
    weight = np.float32(1 / PEAK) * np.float32(1 - 1e-6)
    while not len(js.predict(neuron(weight), [[0.0]])[0]):
        weight = np.nextafter(weight, np.float32(99))
    result = js.learn(neuron(weight), [[0.0]], [[3.5]], 20.0, max_updates=1)
    assert abs(flat(result.network)[0] - weight) == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize("size", [1e-3, 1e20, np.inf])
def test_the_capped_step_of_any_gradient(size):
    step = js.capped_step()
    gradient = jnp.array([size, -size], jnp.float32)
    update = step.update(gradient, step.init(gradient))[0]
    assert update == pytest.approx(min(size, 0.01 / np.sqrt(2)) * np.array([-1, 1]), rel=1e-5)


def test_a_silent_learner_is_reported():
    with pytest.warns(js.SilenceWarning, match="silent"):
        result = js.learn(neuron(0.1), [[1.0, 50.0]], [[5.0, 55.0]])
    assert result.silent


def test_a_late_recording_learns_the_same():
    inputs = poisson(10, 2000.0)
    desired = js.predict(witness(seed=1), inputs)
    early = js.learn(witness(), inputs, desired)
    late = js.learn(witness(), [x + 1e7 for x in inputs], [x + 1e7 for x in desired])
    assert late.updates == early.updates > 50
    assert_close(flat(late.network), flat(early.network), 1e-4)


def test_length_costs_neither_compilation_nor_memory():
    def live_bytes(duration):
        sizes, inputs = [], poisson(10, duration, seed=int(duration))

        def measure(*_):
            sizes.append(sum(array.nbytes for array in jax.live_arrays()))

        js.learn(witness(), inputs, poisson(1, duration), callback=measure, progress=False)
        return max(sizes)

    compilations = []

    def count(event, _duration, **_):
        compilations.extend([event] * ("jaxpr_to_mlir" in event))

    jax.monitoring.register_event_duration_secs_listener(count)
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations
    short = live_bytes(9000.0)
    compilations.clear()
    for duration in np.linspace(500, 9000, 20):
        live_bytes(duration)
    assert live_bytes(90000.0) <= short + 1000
    assert not compilations


@pytest.mark.slow
def test_buffers_grow_without_changing_the_result(float64):
    inputs = [np.append(np.arange(0, 4200.0, 90), np.arange(4200, 4800, 3.1))]
    desired = [np.append(np.arange(3, 4200.0, 90), np.arange(4200, 4800, 5.3))]
    rule = js.OnlineRule()
    ample = rule.init(neuron(), max_inputs=256, max_recent=128)
    ample = rule.step(ample, js.Spikes(inputs), js.Spikes(desired), 4900.0)
    result = js.learn(neuron(), inputs, desired, 4900.0)
    assert result.updates == ample.updates
    assert_close(flat(result.network) - 9, flat(ample.network) - 9, 1e-6)


@pytest.mark.slow
def test_a_witness_driven_by_a_retinal_cell_is_recovered(shared):
    file = next((shared / "data" / "retina_lgn").glob("*_207_*"))
    (retina,) = js.read_spikes(f"{file}:retina", "s")
    length = retina[-1] / 10
    segments = [retina[retina // length == index] % length for index in range(10)]
    # They are played 25 times, each time to other inputs and with other shifts.
    shifts = np.random.default_rng(1).uniform(0, length, (10, 25))
    inputs = [
        np.concatenate(
            [(segments[(i + k) % 10] + x) % length + k * length for k, x in enumerate(row)]
        )
        for i, row in enumerate(shifts)
    ]
    target = witness(seed=11)
    network = js.Network([js.Layer(witness(seed=12).layers[0].weights, target.layers[0].delays)])
    target, network = (js.scale_to_rate(x, inputs, 20000.0, 8.0) for x in (target, network))
    assert mape(network, target) > 0.3
    result = js.learn(network, inputs, js.predict(target, inputs), None, js.capped_step(0.005))
    assert mape(result.network, target) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [24, 64])
def test_the_papers_error_is_the_same_by_its_loop_and_as_a_loss(capacity, float64):
    network, inputs = mixed_network(0, (4, 2)), spikes(0, 4, 700.0, 12.0)
    desired, states = spikes(1, 2, 700.0, 30.0, 40), []
    for rule in js.OnlineRule(), js.OnlineRule(loss=js.losses.impact_error):
        states.append(rule.step(rule.init(network, max_recent=capacity), inputs, desired, 700.0))
    assert states[0].status == js.Status.OK
    assert float(states[0].error) == pytest.approx(float(states[1].error), rel=1e-9)
    assert_close(*(flat(x.network) - flat(network) for x in states), 1e-9)


@pytest.mark.slow
def test_an_output_neuron_that_waits_for_its_hidden_layer_keeps_its_clock():
    """While it waits, its search is given a limit of -inf, which must not move the clock there."""
    network = js.Network([js.Layer([[9.0, 0.0], [0.0, 9.0]]), js.Layer([[0.5, 9.0]])])
    inputs = js.Spikes.from_trains([np.arange(0, 280.0, 15), [190.0]])
    rule = js.OnlineRule(optax.sgd(0.0))
    state = rule.step(rule.init(network), inputs, js.Spikes([[200.0]]), 300.0)
    expected = [x.counts.tolist() for x in js.simulate(network, inputs, 300.0).layers]
    assert [x.tolist() for x in state.spike_counts] == expected
    assert expected[-1] == [1]


@pytest.mark.slow
def test_a_hidden_neuron_may_use_capacity_that_its_layer_leaves(float64):
    hidden = js.Layer([[9.0, 0.0], [0.0, 9.0], [0.5, 0.5]])
    network = js.Network([hidden, js.Layer([[0.5, 9.0, 1.0]])])
    rule = js.OnlineRule()
    inputs = js.Spikes.from_trains([np.arange(0, 480.0, 15), [190.0, 470.0]])

    def learnt(max_recent):
        return rule.step(
            rule.init(network, max_recent=max_recent), inputs, js.Spikes([[200.0, 490.0]]), 500.0
        )

    ample = learnt(128)
    fired = int(ample.spike_counts[0][0])
    enough, too_little = learnt(fired // 2 + 1), learnt(fired // 2 - 1)
    assert (enough.status, too_little.status) == (js.Status.OK, js.Status.MAX_RECENT)
    assert (flat(ample.network) != flat(network)).sum() >= 4
    assert_close(*(flat(x.network) - flat(network) for x in (enough, ample)), 1e-9)


def test_a_wide_layers_state_grows_with_its_width():
    def size(width):
        state = jax.eval_shape(js.OnlineRule().init, witness((10, width, 1)))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert size(100) < 10 * size(10)


def test_a_refractory_period_that_spans_two_steps_still_sets_the_next_spike(float64):
    rule, nothing = js.OnlineRule(js.capped_step(1e9), lag=30.0), js.Spikes([[np.inf]])
    for refractory in 3.1, 3.3, 3.7, 4.3:
        network = neuron(60.0, ahp=js.kernels.ExponentialAHP(0.1, 1.0), refractory=refractory)
        start, inputs = rule.init(network), js.Spikes([[4090.0]])
        whole = rule.step(start, inputs, nothing, 4200.0)
        parts = rule.step(rule.step(start, inputs, nothing, 4096.0), nothing, nothing, 104.0)
        assert_close(flat(parts.network) - 60, flat(whole.network) - 60, 1e-3)
