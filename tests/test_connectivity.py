"""`Conv`, `Pool` and `Sparse` against their dense twins, and skips against the window form."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from helpers import assert_close, assert_trains, spikes, stack, trains, window_form
from hypothesis import assume, given
from hypothesis import strategies as st
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from shaped_networks import DURATION, case, convolutions, holds, loop_of_layers, no_leak, sparse

import jaxspike as js

lif, Synapses = js.Layer.lif, js.Synapses
MATRIX = np.array([[0.0, 2.0, 0.0], [3.0, 0.0, -1.0]])


def by_fan_in(connectivity):
    """The matrix that the table of each target's sources gives."""
    wiring = connectivity._wiring
    values, matrix = np.asarray(wiring.arranged(connectivity._parameters)), np.zeros(wiring.shape)
    for target, (begin, end, *offsets) in enumerate(wiring.fan_in.rows):
        sources, parameters = (wiring.fan_in.entries[begin:end] + offsets).T
        matrix[target, sources] = values[parameters]
    return matrix


# The length, the taps, the stride, the padding and the dilation.
axes = st.tuples(*(st.integers(*x) for x in [(1, 9), (1, 4), (1, 3), (0, 3), (1, 2)]))


@given(st.lists(axes, min_size=1, max_size=2), st.integers(1, 3), st.integers(1, 2))
def test_a_conv_is_the_convolution_of_lax(axes, outputs, inputs):
    lengths, taps, stride, padding, dilation = zip(*axes)
    assume(all(n + 2 * p > d * (k - 1) for n, k, _, p, d in axes))
    rng = np.random.default_rng(0)
    kernel, image = rng.normal(size=(outputs, inputs, *taps)), rng.normal(size=(inputs, *lengths))
    conv = js.Conv(kernel, image.shape, stride, padding, dilation)
    sides = [(x, x) for x in padding]
    (expected,) = lax.conv_general_dilated(image[None], kernel, stride, sides, None, dilation)
    assert conv.output_shape == expected.shape
    matrix = by_fan_in(conv)
    np.testing.assert_allclose(matrix @ image.ravel(), expected.ravel(), atol=1e-5)
    np.testing.assert_array_equal(jax.jit(js.Conv.to_dense)(conv), matrix)


def test_a_pool_sums_whole_squares_and_may_hold_another():
    rng = np.random.default_rng(0)
    image, weights = rng.normal(size=(2, 5, 7)), rng.normal(size=(3, 8))
    pool = js.Pool(weights, image.shape, (2, 3))
    pooled = image[:, :4, :6].reshape(2, 2, 2, 2, 3).sum((2, 4))
    np.testing.assert_allclose(pool.to_dense() @ image.ravel(), weights @ pooled.ravel(), atol=1e-5)
    twice = js.Pool(js.Pool([[1.0, 2.0]], (1, 4)), (1, 9))
    assert twice.to_dense().tolist() == [[1, 1, 1, 1, 2, 2, 2, 2, 0]]


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_array,
        scipy.sparse.csc_matrix,
        scipy.sparse.lil_array,
        np.asarray,
        lambda x: BCOO.fromdense(x, nse=5),
        BCSR.fromdense,
        lambda _: scipy.sparse.coo_array(([-1, 1, 3, 1], ([1, 0, 1, 0], [2, 1, 0, 1]))),
    ],
)
def test_a_sparse_takes_any_format(convert):
    weights = js.Sparse(convert(MATRIX))
    assert len(weights.values) == 3
    for matrix in weights.to_dense(), weights.to_scipy().toarray(), by_fan_in(weights):
        np.testing.assert_array_equal(matrix, MATRIX)


def test_the_delays_and_the_mask_of_a_sparse_take_any_form():
    weights, delays = js.Sparse(scipy.sparse.csc_array(MATRIX)), np.abs(MATRIX)
    for form in delays, scipy.sparse.csr_array(delays), BCOO.fromdense(delays), [3, 2, 1]:
        assert Synapses(weights, form).delays.tolist() == [3, 2, 1]
    assert Synapses(weights, mask=MATRIX > 0).weights.values.tolist() == [3, 2, 0]
    for share, values, expected in ("source", [4, 5, 6], [4, 5, 6]), ("target", [7, 8], [8, 7, 8]):
        whole = Synapses(weights, values, share_delays=share)._as_matrices("a test").delays
        assert whole[weights.rows, weights.columns].tolist() == expected


def twin(network):
    layers = (x._map_synapses(lambda y: y._as_matrices("a test")) for x in network.layers)
    return js.Network(layers, network.memory, readout=network.readout)


def spikes_and_gradient(network, inputs, change=lambda x: x, **options):
    def loss(network):
        layers = js.simulate(change(network), inputs, DURATION, max_spikes=64, **options).layers
        times = jnp.concatenate([jnp.minimum(x.times, DURATION) for x in layers])
        return jnp.sin(times / 5).sum(), times

    gradient, times = jax.jit(jax.grad(loss, has_aux=True))(network)
    assert (times < DURATION).sum() > 10
    return times, *jax.tree.leaves(gradient)


def assert_same(ours, theirs, tolerance=1e-8):
    for x, y in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(x, y, rtol=tolerance, atol=tolerance)


def test_convolutions_act_as_their_dense_twins(float64):
    network, _, inputs = case(convolutions)
    assert_same(spikes_and_gradient(network, inputs), spikes_and_gradient(network, inputs, twin))


@pytest.mark.slow
@pytest.mark.parametrize("tau_syn", [0.0, 5.0])
def test_a_crowd_of_tied_arrivals_acts_as_in_the_dense_twin(tau_syn, float64):
    rng = np.random.default_rng(0)
    inputs = [np.unique(rng.integers(0, 12, 6)) * 4.0 for _ in range(400)]
    first = lif(sparse(rng, 20, 400, 0.01, 0.1), 20.0, tau_syn, refractory=1.0)
    network = js.Network([first, lif(sparse(rng, 5, 20, 0.4), 20.0, tau_syn, reset=0.0)])
    assert_same(spikes_and_gradient(network, inputs), spikes_and_gradient(network, inputs, twin))


def with_skip(make, rng):
    skip = Synapses(sparse(rng, 4, 12, 0.5), rng.uniform(0, 2, (4, 12)), source="input")
    first = make(js.Conv(rng.normal(1.5, 1, (2, 3, 2)), (3, 4)))
    return [first, make(js.Pool(rng.normal(0.6, 0.5, (4, 2)), (2, 3)), synapses=[skip])]


@pytest.mark.slow
@pytest.mark.parametrize(("tau_syn", "memory"), [(5.0, np.inf), (5.0, 15.0), (0.0, np.inf)])
def test_the_window_form_agrees_on_skips(tau_syn, memory, float64):
    layers = with_skip(
        lambda w, **x: lif(w, 10.0, tau_syn, refractory=1.0, **x), np.random.default_rng(0)
    )
    network, inputs = js.Network(layers, memory), trains(0, 12, DURATION, 70.0)
    ours = spikes_and_gradient(network, inputs)
    with window_form():
        assert_same(ours, spikes_and_gradient(network, inputs), 1e-6)


@pytest.mark.slow
def test_the_papers_neurons_take_convolutions_and_skips():
    layers = with_skip(
        lambda w, **x: js.Layer(jax.tree.map(lambda y: 3 * y, w), **x), np.random.default_rng(0)
    )
    network, inputs = js.Network(layers), trains(0, 12, DURATION, 70.0)
    check = js.check_gradient(network, inputs, DURATION, [[10.0]] * 4)
    assert check.passed
    assert any("synapses[0]" in row.parameter and row.autodiff for row in check.rows)
    expected = js.simulate(network, inputs, DURATION).output.to_trains()
    assert_trains(js.predict(network, inputs, DURATION), expected, 1e-3)


def test_memory_follows_the_parameters():
    def size(tree):
        return sum(np.size(x) for x in jax.tree.leaves(tree))

    assert size(lif(np.ones((30, 20)), recurrent=Synapses(np.ones((30, 30))))) == 600 + 900 + 6
    conv = js.Conv(np.ones((32, 32, 3, 3)), (32, 128, 128), padding=1)
    assert size(lif(conv)) == conv.kernel.size + 5
    wiring = conv._wiring
    assert wiring.fan_out.entries.size + wiring.fan_in.entries.size < conv.kernel.size
    with pytest.raises(ValueError, match="whole matrix of a Conv"):
        js.simulate(js.Network([js.Layer(conv)]), js.Events([0.0], [0], conv.shape[1]), 1.0)


def test_a_sparse_without_synapses_does_nothing():
    nothing = js.Sparse(scipy.sparse.csr_array((1, 2)))
    (train,) = js.predict(js.Network([lif(nothing, bias=2.0)]), [[1.0], []], 15.0)
    np.testing.assert_allclose(train, 10 * np.log(2) * np.arange(1, 3), rtol=1e-6)


def test_the_same_pattern_needs_no_new_program():
    traces = []
    count = jax.jit(lambda weights: traces.append(1) or weights.values.sum())
    for matrix in MATRIX, 2 * MATRIX, MATRIX[::-1]:
        count(js.Sparse(matrix))
    assert len(traces) == 2


def test_masks_and_signs_are_kept_within_a_kernel():
    conv = js.Conv([[[1.0, -1.0, 1.0]]], (1, 4))
    network = js.Network(
        [lif(js.Pool(conv, (1, 8)), mask=[1, 1, 0], delays=[1.0, 2, 3], max_delay=3)]
    )
    optimizer = js.trainable({"kernel": optax.sgd(1.0), "delays": optax.sgd(1.0)}, keep_sign=True)
    push = jax.tree.map(lambda x: jnp.full_like(x, -1.5), network)
    updates, _ = optimizer.update(push, optimizer.init(network), network)
    (layer,) = optax.apply_updates(network, updates).layers
    np.testing.assert_allclose(layer.weights.weights.kernel, [[[2.5, -0.01, 0]]], atol=1e-6)
    assert layer.delays.tolist() == [[[2.5, 3, 3]]]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [holds, loop_of_layers, convolutions])
def test_predict_runs_any_shape_over_segments_and_gaps(kind):
    network, _, _ = case(kind)
    inputs = [np.append(x - 100, 20_000 + x[:9]) for x in trains(0, 12, 4400.0, 30.0)]
    with jax.enable_x64():
        run = js.simulate(jax.tree.map(lambda x: x.astype(float), network), inputs, 21_000.0)
        assert_trains(js.predict(network, inputs, 21_000.0), run.output.to_trains(), 0.05)
    assert run.output.counts.sum() > 100
    late = js.predict(network, [[*x, 1e10] for x in inputs])
    assert any((x > 1e10).any() for x in late)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [convolutions, loop_of_layers])
def test_scale_to_rate_scales_channels_and_sees_skips(kind):
    network, _, _ = case(kind)
    batch = stack([spikes(x, 12, 200.0, 20.0) for x in range(8)])
    scaled = js.scale_to_rate(network, batch, 200.0, 60.0)
    runs = jax.vmap(lambda x: js.simulate(scaled, x, 200.0))(batch)
    assert_close([5 * x.counts.mean() for x in runs.layers], [60.0] * len(runs.layers), 0.05)


def test_scale_to_rate_scales_a_skip_with_its_channel_and_leaves_feedback():
    skip = Synapses(np.full((4, 3), 3.0), source="input")  # which alone is too strong
    conv = js.Conv(np.ones((2, 1, 2)), (1, 3))
    second = lif(conv, synapses=[skip], recurrent=Synapses(-np.eye(4) / 9))
    network = js.Network([lif(3 * np.eye(3)), second])
    batch = stack([spikes(x, 3, 200.0, 60.0) for x in range(8)])
    scaled = js.scale_to_rate(network, batch, 200.0, 40.0)
    counts = jax.vmap(lambda x: js.simulate(scaled, x, 200.0).output.counts)(batch)
    assert_close(5 * counts.mean(), 40.0, 0.05)
    after = scaled.layers[1]
    by_neuron = np.repeat(after.weights.kernel[:, 0, 0], 2)
    assert_close(after.synapses[0].weights, np.outer(by_neuron, [3.0] * 3), 1e-6)
    np.testing.assert_array_equal(after.recurrent.weights, second.recurrent.weights)


def test_a_loop_that_runs_away_in_a_plain_layer_is_refused_before_its_buffer_grows():
    first = lif([[9.0]], synapses=[Synapses([[0.5]], source=2)])
    network = js.Network([first, lif([[400.0]]), lif([[0.1]])])
    for run in js.simulate, js.predict:
        with pytest.raises(RuntimeError, match=r"runaway firing in layers\[1\]"):
            run(network, [[0.0]], 200.0)
    assert js.simulate(network, [[0.0]], 200.0, throw=False).layers[1].times.shape[1] <= 1024


def test_a_burst_through_a_skip_is_no_runaway():
    layers = [lif([[0.0]]), lif([[0.0]], synapses=[Synapses([[3000.0]], source="input")])]
    run = js.simulate(js.Network(layers), [[0.0]], 1000.0)
    assert_trains(run.output.to_trains(), js.predict(js.Network([lif([[3000.0]])]), [[0.0]]), 0.01)


def test_a_network_and_its_run_print_what_they_hold():
    conv = js.Conv(np.full((2, 1, 2), 5.0), (1, 3))
    back = Synapses(js.Sparse(-np.eye(4, 2)), [1.0, 2.0], source=1)
    first = lif(conv, [10, 10, 20, 20], refractory=50.0, reset=0.0, hold=True, synapses=[back])
    second = lif(np.zeros((2, 4)), 1.0, 0, leak=False)
    network = js.Network([first, second], readout=js.Readout(np.ones((1, 2))))
    assert repr(network).splitlines() == [
        "Network: 3 inputs, 6 neurons, 33 parameters",
        "  layers[0]: 4 LIF neurons, tau_mem=10 to 20, tau_syn=5, threshold=1, refractory=50, "
        "reset=0, hold",
        "    from input: Conv 2, 1x3 to 2x2, 4 weights, delays=0.5",
        "    from layers[1]: Sparse, 2 weights, delays=1 to 2",
        "  layers[1]: 2 IF neurons, tau_mem=1, tau_syn=0, threshold=1, refractory=0",
        "    from layers[0]: dense, 8 weights, delays=0.5",
        "  readout: 1 integrator, tau_mem=10, tau_syn=5",
        "    from layers[1]: dense, 2 weights, delays=0",
    ]
    assert repr(js.simulate(network, [[0.0], [], []], 50.0, max_spikes=[4, 8])).splitlines()[
        :3
    ] == [
        "Run: 50 ms, OK",
        "  layers[0]: 4 neurons, 1 spike, 5 Hz, 75% silent, at most 1 of 4 slots used",
        "  layers[1]: 2 neurons, 0 spikes, 0 Hz, 100% silent, at most 0 of 8 slots used",
    ]
    assert "f32[2," in repr(jax.tree.map(lambda x: jnp.stack([x, x]), network))


def test_a_full_buffer_in_a_loop_names_its_layer():
    back = Synapses([[0.0]], source=1)
    network = js.Network([lif([[0.0]], bias=1.1, synapses=[back]), lif([[0.0]], bias=5.0)])
    for capacities in [8, 4], [4, 8]:
        with pytest.raises(RuntimeError, match=r"layers\[1\] fired more"):
            js.simulate(network, None, 50.0, max_spikes=capacities)


ONE, KERNEL = np.ones((1, 1)), np.ones((1, 1, 2))


def loop(delay=1.0, make=lif):
    return js.Network([make(ONE, synapses=[Synapses(ONE, delay, source=1)]), make(ONE)])


def run(*layers, memory=np.inf, **options):
    return js.simulate(js.Network(layers, memory), [[0.0]], 5.0, **options)


def moves(network, **options):
    def spikes(network):
        return js.simulate(network, [[0.0]], 5.0, forward_mode=True, **options).output.times

    return jax.jvp(spikes, (network,), (network,))


def changed(where, value):
    return run(eqx.tree_at(where, lif(js.Sparse(ONE), reset=0.0), value))


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("kernel must be [out, 2, length]", lambda: js.Conv(KERNEL, (2, 5))),
        ("larger than its padded input", lambda: js.Conv(KERNEL, (1, 1))),
        ("input_shape must be (channels,", lambda: js.Conv(KERNEL, 5)),
        ("stride must be a whole number from 1", lambda: js.Conv(KERNEL, (1, 5), 0)),
        ("padding must be a whole number", lambda: js.Conv(KERNEL, (1, 5), padding="same")),
        ("leaves (1, 2, 2), or 4", lambda: js.Pool(np.ones((1, 16)), (1, 4, 4))),
        ("expects (1, 4) inputs", lambda: js.Pool(js.Conv(KERNEL, (1, 4)), (2, 4))),
        ("give it as jaxspike.Sparse", lambda: lif(scipy.sparse.eye_array(2))),
        ("indices within (1, 1)", lambda: js.Sparse(([1.0], ([0], [1])), (1, 1))),
        ("weights must be finite", lambda: js.Sparse([[np.nan]])),
        ("built outside jit", lambda: jax.jit(js.Sparse)(ONE)),
        ("delays has shape (2,)", lambda: lif(js.Sparse(MATRIX), delays=[1.0, 2.0])),
        ("values has shape (2,), for 1", lambda: changed(lambda x: x.weights.values, np.ones(2))),
        ('source must be "input" or', lambda: Synapses(ONE, source="inputs")),
        ('source must be "input" or', lambda: Synapses(ONE, source=-1)),
        ("source=1, but there are 1", lambda: js.Network(loop().layers[:1])),
        ("synapses[0].weights has 2 rows", lambda: lif(ONE, synapses=[Synapses(MATRIX)])),
        (
            "expects 3 inputs, but the input has 1",
            lambda: run(lif(ONE, synapses=[Synapses(MATRIX[:1])])),
        ),
        ("synapses must be a list", lambda: lif(ONE, synapses=[ONE])),
        ("recurrent takes no source", lambda: lif(ONE, recurrent=Synapses(ONE, source=0))),
        ("take no psp", lambda: js.Readout(ONE, synapses=[Synapses(ONE, psp=js.kernels.Alpha())])),
        ("from a later layer", lambda: run(*loop(0.0).layers)),
        (
            "fires no spikes",
            lambda: js.simulate(js.Network([], readout=js.Readout(ONE)), [[]], 1.0).output,
        ),
        ("threshold less reset", lambda: lif(ONE, reset=1.0)),
        ("reset must be finite and under", lambda: changed(lambda x: x.reset, 2.0)),
        ("hold must be True or False", lambda: lif(ONE, hold=2.0)),
        ("hold needs the kernels of Layer.lif", lambda: js.Layer(ONE, hold=True)),
        ("zero for all neurons", lambda: lif(MATRIX, 10.0, [0.0, 5.0])),
        ("must be [steps, neurons]", lambda: js.Current([1.0], 1.0)),
        ("values must be finite", lambda: js.Current([[np.inf]], 1.0)),
        ("3 columns, for a layer of 1", lambda: run(lif(ONE), current=js.Current(MATRIX))),
        ("for layer 1, but there are 1", lambda: run(lif(ONE), current={1: js.Current(ONE)})),
        ("must be a Current(", lambda: run(lif(ONE), current=ONE)),
        (
            "window form cannot run a Current into layers[0]",
            lambda: run(js.Layer(ONE), current=js.Current(ONE)),
        ),
        (
            "window form cannot run feedback from a later layer",
            lambda: run(*loop(make=js.Layer).layers),
        ),
        (
            "window form cannot run leak=False in layers[1]",
            lambda: run(lif(ONE), lif(ONE, leak=False), memory=9.0),
        ),
        (
            "window form cannot run hold in layers[0]",
            lambda: moves(js.Network([lif(ONE, hold=True)])),
        ),
        (
            "window form cannot run reset in",
            lambda: jax.export.export(jax.jit(run))(lif(ONE, reset=0.0)),
        ),
        (
            "learn cannot run layers[0], which has Conv",
            lambda: js.learn(case(convolutions)[0], [[]] * 12, [[]] * 3),
        ),
        (
            "kalman cannot run layers[0], which has leak=False",
            lambda: js.kalman(case(no_leak)[0], [[]] * 12, [[]] * 2),
        ),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(message, call):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()
