"""`from_nir` and `to_nir`, against NIR's equations as SciPy integrates them."""

import itertools

import equinox as eqx
import numpy as np
import pytest
from helpers import assert_trains, neuron, trains
from scipy.integrate import solve_ivp

import jaxspike as js

nir = pytest.importorskip("nir")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def integrate(node, arrivals, until, bias=0.0):
    """One CubaLIF neuron by NIR's equations, in seconds. `arrivals` are (time, weight)."""
    fields = ("tau_syn", "tau_mem", "r", "v_leak", "v_threshold", "v_reset", "w_in")
    tau_syn, tau_mem, r, leak, threshold, reset, w_in = (getattr(node, x)[0] for x in fields)

    def crossing(_, state):
        voltage, _ = state
        return voltage - threshold

    def slopes(_, state):
        voltage, current = state
        return [(leak - voltage + r * current) / tau_mem, (w_in * bias - current) / tau_syn]

    crossing.terminal = True
    voltage, current = node.metadata.get("initial_voltage", leak), 0.0
    now, fired = 0.0, []
    for time, weight in [*sorted(arrivals), (until, 0)]:
        while now < time:
            options = {"events": crossing, "rtol": 1e-11, "atol": 1e-13, "max_step": 2e-4}
            run = solve_ivp(slopes, (now, time), [voltage, current], **options)
            now, (voltage, current) = run.t[-1], run.y[:, -1]
            if run.status:
                fired.append(1000 * now)
                voltage = reset
        current += w_in * weight / tau_syn
    return fired


def graph_of(**nodes):
    """These nodes in a row, from two inputs to one output."""
    names = ["input", *nodes, "output"]
    nodes |= {"input": nir.Input(np.array([2])), "output": nir.Output(np.array([1]))}
    return nir.NIRGraph(nodes, list(itertools.pairwise(names)), type_check=False)


def cuba(size=1, unit=1.0, **changes):
    """Time constants of 5 and 10 ms, in units of `unit` seconds. A weight is the current's jump."""
    times = {"tau_syn": 0.005 / unit, "tau_mem": 0.01 / unit, "w_in": 0.005 / unit}
    values = times | {"r": 1.0, "v_leak": 0.0, "v_threshold": 1.0} | changes
    return nir.CubaLIF(**{field: np.full(size, x) for field, x in values.items()})


def linear(*rows):
    return nir.Linear(np.array(rows, float))


def test_an_imported_graph_follows_nirs_equations(float64):
    values = {"tau_syn": 0.004, "tau_mem": 0.015, "r": 2.0, "v_leak": -0.3, "v_threshold": 0.7}
    node = nir.CubaLIF(
        **{k: np.array([x]) for k, x in (values | {"v_reset": -0.5, "w_in": 0.5}).items()}
    )
    weights, delays, inputs = [0.02, -0.005], [0.002, 0.0005], trains(0, 2, 200.0, 80.0)
    graph = graph_of(
        delay=nir.Delay(np.array(delays)), linear=nir.Linear(np.array([weights])), lif=node
    )
    arrivals = [(t / 1000 + d, w) for train, d, w in zip(inputs, delays, weights) for t in train]
    expected = integrate(node, arrivals, 0.25)
    assert len(expected) > 5
    assert_trains(js.predict(js.from_nir(graph), inputs, 250.0), [expected], 1e-6)


@pytest.mark.slow
def test_an_exported_graph_follows_nirs_equations(float64):
    network = js.Network([js.Layer.lif([[4.0, -1.0]], 15.0, 4.0, delays=0.0)])
    inputs = trains(0, 2, 200.0, 80.0)
    nodes = js.to_nir(network).nodes
    arrivals = [
        (t / 1000, w) for train, w in zip(inputs, nodes["layer0_weights"].weight[0]) for t in train
    ]
    expected = integrate(nodes["layer0"], arrivals, 0.25)
    assert len(expected) > 3
    assert_trains(js.predict(network, inputs, 250.0), [expected], 1e-6)


@pytest.mark.slow
def test_an_imported_bias_follows_nirs_equations(float64):
    node, inputs = cuba(r=2.0, v_leak=-0.3, v_reset=-0.5), trains(0, 2, 200.0)
    graph = graph_of(affine=nir.Affine(np.array([[1.0, -0.5]]), np.array([150.0])), lif=node)
    arrivals = [(t / 1000, w) for train, w in zip(inputs, [1.0, -0.5]) for t in train]
    expected = integrate(node, arrivals, 0.25, bias=150.0)
    assert expected[-1] > 200
    assert_trains(js.predict(js.from_nir(graph), inputs, 250.0), [expected], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("filtered_bias", [False, True])
def test_an_exported_bias_follows_nirs_equations(filtered_bias, float64):
    layer = js.Layer.lif([[2.0]], delays=0.0, bias=1.3, filtered_bias=filtered_bias)
    nodes = js.to_nir(js.Network([layer])).nodes
    bias = nodes["layer0_weights"].bias.item() if filtered_bias else 0.0
    expected = integrate(nodes["layer0"], [(0.03, 2.0)], 0.1, bias)
    assert len(expected) > 5
    assert_trains(js.predict(js.Network([layer]), [[30.0]], 100.0), [expected], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("filtered_bias", [False, True])
def test_a_readout_and_biases_survive_a_file(filtered_bias, tmp_path):
    options = {"filtered_bias": filtered_bias, "mask": [[1, 0], [1, 1]]}
    layer = js.Layer.lif(
        [[1.0, 2], [3, 4]], bias=[0.3, -2.0], delays=[1.0, 2.0], share_delays="target", **options
    )
    readout = js.Readout([[5.0, 6], [7, 8]], [12.0, 9.0], 3.0, bias=[4.0, -1.0], **options)
    js.to_nir(js.Network([layer], readout=readout), tmp_path / "network.nir")
    loaded = js.from_nir(tmp_path / "network.nir")
    for ours, theirs in ((loaded.layers[0], layer), (loaded.readout, readout)):
        assert ours.filtered_bias == filtered_bias
        np.testing.assert_allclose(ours.bias, theirs.bias, 1e-6)
        np.testing.assert_allclose(ours.weights, theirs.weights, 1e-6)
    np.testing.assert_allclose([loaded.readout.tau_mem, loaded.readout.tau_syn], [[12, 9], [3, 3]])
    np.testing.assert_allclose(loaded.layers[0].threshold, 1)
    np.testing.assert_allclose(loaded.layers[0].delays[:, 0], [1, 2])


@pytest.mark.slow
def test_delays_and_recurrence_survive_a_file(tmp_path, float64):
    rng, psp = np.random.default_rng(0), js.kernels.DoubleExponential()
    feedback = js.Synapses(rng.normal(size=(3, 3)), rng.uniform(1, 2, (3, 3)), psp)
    first = js.Layer.lif(
        rng.normal(size=(3, 2)), delays=rng.uniform(0, 2, (3, 2)), recurrent=feedback
    )
    network = js.Network(
        [first, js.Layer.lif(rng.normal(size=(2, 3)), [8.0, 9.0], threshold=[1.0, 2.0])]
    )
    js.to_nir(network, tmp_path / "network.nir")
    loaded = js.from_nir(tmp_path / "network.nir")
    for ours, theirs in zip(loaded.layers, network.layers, strict=True):
        ours, theirs = ours._effective(), theirs._effective()
        for part, original in zip(ours._projections, theirs._projections, strict=True):
            np.testing.assert_allclose(part.weights, original.weights)
            np.testing.assert_allclose(part.delays, original.delays)
            np.testing.assert_allclose(part.psp(3.0) - original.psp(3.0), 0, atol=1e-14)
        np.testing.assert_allclose(
            ours.ahp(3.0) / ours.threshold, theirs.ahp(3.0) / theirs.threshold
        )


def test_what_either_side_cannot_express_is_refused():
    with pytest.raises(ValueError, match=r"layers\[0\]: its PSP is MacGregor"):
        js.to_nir(neuron())
    with pytest.raises(ValueError, match="refractory"):
        js.to_nir(js.Network([js.Layer.lif([[1.0]], refractory=2.0)]))
    with pytest.raises(ValueError, match="adaptation"):
        js.to_nir(js.Network([js.Layer.lif([[1.0]], adaptation=js.kernels.ExponentialAHP())]))
    with pytest.raises(ValueError, match=r"node 'sum' \(I\): only these nodes"):
        js.from_nir(graph_of(sum=nir.I(np.ones(2))))


@pytest.mark.slow
def test_real_graphs(shared, float64):
    folder = shared / "data" / "nir"
    inputs = [0.1 * np.flatnonzero(np.loadtxt(folder / "lif_exact.csv", delimiter=",")[:, 0])]
    exact = [[46.084, 51.090, 71.092, 76.091]]
    assert_trains(js.predict(js.from_nir(folder / "lif_norse.nir", pulse=0.1), inputs), exact, 6e-4)
    (rockpool,) = js.from_nir(folder / "lif_rockpool.nir", pulse=0.1).layers
    assert rockpool.weights.item() == pytest.approx(0.04, 1e-5)  # Rockpool adds a weight whole
    with pytest.raises(ValueError, match=r"node '1' \(LIF\).*give pulse"):
        js.from_nir(folder / "lif_norse.nir")
    driven = js.from_nir(folder / "two_lif_neurons.nir", pulse=0.1)
    period = 10 * np.log(1.2 / 0.2)  # its v_leak is 1.2 thresholds
    assert_trains(js.predict(driven, [[]], 60.0, layer=0), [period * np.arange(1, 4)], 1e-5)


@pytest.mark.parametrize(("unit", "seconds"), [("s", 1.0), ("ms", 1e-3), ("us", 1e-6)])
def test_every_unit_gives_the_same_network(unit, seconds):
    delay = nir.Delay(np.array([0.002, 0.003]) / seconds)
    graph = graph_of(delay=delay, linear=linear([4, -1]), lif=cuba(unit=seconds))
    by_argument = js.from_nir(graph, unit=unit)
    graph.metadata["time_unit"] = unit
    for (layer,) in (by_argument.layers, js.from_nir(graph).layers):
        np.testing.assert_allclose([layer.weights, layer.delays], [[[4, -1]], [[2, 3]]], 1e-6)
        np.testing.assert_allclose([layer.psp.tau_mem, layer.psp.tau_syn], [[[10]], [[5]]], 1e-6)


def test_a_unit_in_doubt_is_refused(tmp_path):
    graph = graph_of(linear=linear([4, -1]), lif=cuba(unit=1e-3))
    with pytest.raises(ValueError, match=r"'lif'.*10 seconds: give unit=.ms"):
        js.from_nir(graph)
    assert js.from_nir(graph, unit="s").layers[0].psp.tau_mem.item() == 10_000
    with pytest.raises(ValueError, match="unit must be"):
        js.from_nir(graph, unit="min")
    js.to_nir(js.Network([js.Layer.lif([[1.0]])]), tmp_path / "ours.nir")
    with pytest.raises(ValueError, match="times are in s, but the unit given is ms"):
        js.from_nir(tmp_path / "ours.nir", unit="ms")


@pytest.mark.parametrize("pulse", [None, 0.1])
def test_extreme_networks_of_our_own_come_back_without_a_warning(pulse):
    slow = js.Layer.lif([[1e5, 0.0], [1.0, 2.0]], 2000.0, delays=[[0.25, 2.0]])
    network = js.Network([slow, js.Layer.lif([[1.0, 1.0]], threshold=1e6)], np.inf)
    loaded = js.from_nir(js.to_nir(network), pulse=pulse)
    for ours, theirs in zip(loaded.layers, network.layers, strict=True):
        np.testing.assert_allclose(ours.weights, theirs.weights)
        np.testing.assert_allclose(ours.delays, theirs.delays)


def test_absurd_dirac_pulses_are_refused_unless_they_are_meant():
    graph = graph_of(linear=linear([1, 0]), lif=cuba(w_in=1.0))
    with pytest.raises(ValueError, match=r"'lif'.*100 thresholds.*give pulse.*dialect"):
        js.from_nir(graph)
    np.testing.assert_allclose(js.from_nir(graph, dialect="nir").layers[0].weights, [[200, 0]])
    network = js.from_nir(graph, pulse=0.1, dialect="nir")
    np.testing.assert_allclose(network.layers[0].weights, [[0.02, 0]])


def test_scalars_apply_to_every_channel():
    nodes = {"scale": nir.Scale(np.array(3.0)), "delay": nir.Delay(np.array(0.002))}
    (layer,) = js.from_nir(graph_of(**nodes, lif=cuba(size=()))).layers
    np.testing.assert_allclose([layer.weights, layer.delays], [3 * np.eye(2), np.full((2, 2), 2)])


@pytest.mark.slow
@pytest.mark.parametrize("tau_syn", [None, 0.002], ids=["LI", "CubaLI"])
def test_a_last_integrator_is_a_readout(tau_syn):
    constants = np.array([0.02]), np.array([3.0]), np.zeros(1)
    last = nir.CubaLI(np.array([tau_syn]), *constants, 0.5) if tau_syn else nir.LI(*constants)
    network = js.from_nir(graph_of(a=linear([5, 0]), lif=cuba(), b=linear([0.01]), last=last))
    run, times = js.simulate(network, [[1.0], []], 50.0), np.linspace(0, 50, 501)
    (fired,) = js.predict(network, [[1.0], []], 50.0)
    ages = np.maximum(times - fired.item(), 0) / 1000
    expected = (ages > 0) * 0.03 / 0.02 * np.exp(-ages / 0.02)
    if tau_syn:
        expected = 0.015 / (0.02 - tau_syn) * (np.exp(-ages / 0.02) - np.exp(-ages / tau_syn))
    np.testing.assert_allclose(run.readout.at(times)[0], expected, atol=1e-4)
    assert run.readout.max().item() == pytest.approx(expected.max() if tau_syn else 1.5, 1e-4)
    assert run.readout.mean().item() == pytest.approx(expected.mean(), 5e-3)


def test_a_readouts_bias_and_leak_add_up_unless_only_one_is_filtered():
    biased = {"linear": linear([4, 1]), "lif": cuba(), "b": nir.Affine(np.eye(1), np.array([3.0]))}
    last = nir.LI(np.array([0.01]), np.array([2.0]), np.array([0.5]))
    assert js.from_nir(graph_of(**biased, last=last)).readout.bias == 6.5
    with pytest.raises(ValueError, match=r"'last'.*two biases"):
        js.from_nir(graph_of(**biased, last=nir.CubaLI(last.tau, last.tau, last.r, last.v_leak)))


def test_a_delay_before_a_readout_is_kept():
    last = nir.LI(np.array([0.01]), np.array([2.0]), np.zeros(1))
    graph = graph_of(linear=linear([4, 1]), lif=cuba(), d=nir.Delay(np.array([0.002])), last=last)
    run = js.simulate(js.from_nir(graph), [[1.0], []], 50.0)
    (fired,) = run.output.to_trains()
    potentials = run.readout.at(fired.item() + np.array([1.9, 2.1]))
    np.testing.assert_allclose(potentials, [[0, 200 * np.exp(-0.01)]], 1e-4)  # r / tau in seconds


def bare(kind, v_reset=0.0, **metadata):
    """A neuron without a current, in which a Dirac pulse adds its weight to the potential."""
    one = np.ones(1)
    constants = (0.01 * one, 0.01 * one, 0 * one) if kind == "LIF" else (one,)
    return getattr(nir, kind)(*constants, one, v_reset * one, metadata=metadata)


@pytest.mark.parametrize("kind", ["LIF", "IF"])
@pytest.mark.parametrize(
    ("node", "reset", "expected"),
    [
        ({}, None, [1, 4]),
        ({"v_reset": 0.7}, None, [1, 2, 3, 4]),
        ({"v_reset": -1.0}, None, [1]),
        ({}, "subtract", [1, 1, 3]),
        ({}, {"lif": "subtract"}, [1, 1, 3]),
        ({"reset_mechanism": "subtract"}, None, [1, 1, 3]),
        ({"reset_mechanism": "subtract"}, "zero", [1, 4]),
    ],
)
def test_a_reset_is_as_the_graph_or_the_argument_says(kind, node, reset, expected):
    graph = graph_of(linear=linear([2.4, 0.45]), lif=bare(kind, **node))
    run = js.simulate(js.from_nir(graph, reset=reset), [[1.0], [2.0, 3.0, 4.0]], 10.0)
    assert_trains(run.output.to_trains(), [expected], 1e-5)


def test_a_loop_of_lif_nodes_with_a_pulse_runs():
    node = nir.LIF(*np.array([[0.01], [1.0], [0.0], [1.0]]))
    graph = graph_of(a=linear([101, 0]), first=node, b=linear([101]), second=node)
    graph.edges += [("second", "b")]
    run = js.simulate(js.from_nir(graph, pulse=0.1), [[1.0], []], 1.25)
    assert_trains(run.output.to_trains(), [[1.0, 1.1, 1.2]], 1e-5)


def test_the_bias_of_an_integrator_needs_its_step():
    graph = graph_of(affine=nir.Affine(np.zeros((1, 2)), np.array([0.25])), lif=bare("IF"))
    with pytest.raises(ValueError, match=r"'lif'.*bias may be per step: give pulse"):
        js.from_nir(graph)
    for options in ({"pulse": 1.0}, {"unit": "ms", "dialect": "nir"}):
        run = js.simulate(js.from_nir(graph, **options), [[], []], 10.0)
        assert_trains(run.output.to_trains(), [[4, 8]], 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reset": "hard"}, "'lif'.*'hard'.*subtract, zero, none"),
        ({"reset": {"typo": "zero"}}, r"'typo'.*\['lif'\]"),
        ({"dialect": "lava"}, "dialect must be one of"),
        ({"pulse": 0.0}, "pulse"),
    ],
)
def test_a_bad_argument_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        js.from_nir(graph_of(linear=linear([4, 1]), lif=cuba()), **options)


def test_a_file_with_scalars_in_a_sub_graph_loads(tmp_path):
    inner = graph_of(linear=linear([4, 1], [2, 3]), lif=cuba(size=()))
    graph = graph_of(inner=graph_of(innermost=inner))
    nir.write(tmp_path / "nested.nir", graph, compression=None)
    network = js.from_nir(tmp_path / "nested.nir")
    np.testing.assert_allclose(network.layers[0].weights, [[4, 1], [2, 3]])
    assert eqx.tree_equal(network, js.from_nir(graph))


INTEGRATOR = nir.LI(np.array([0.01]), np.ones(1), np.zeros(1))


@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        ({"lif": cuba(3)}, [], "'lif'.*3 values for 1 channels"),
        ({"lif": cuba(tau_mem=np.inf)}, [], "'lif'.*tau_mem must be finite"),
        ({"lif": cuba(v_reset=1.0)}, [], "'lif'.*resets to its threshold"),
        ({"d": nir.Delay(np.ones(3)), "lif": cuba(3)}, [], "'d'.*3 values for 1 channels"),
        ({"d": nir.Delay(-np.ones(1)), "b": linear([1]), "lif": cuba()}, [], "'d'.*negative"),
        ({"lif": cuba()}, [("input", "lif")], "'lif'.*different sizes"),
        ({"lif": cuba()}, [("lif", "input")], "'input'.*an edge leads into it"),
        ({"lif": cuba()}, [("typo", "lif")], "'typo'.*absent"),
        ({"lif": cuba()}, [("lif", "lif")], "'lif'.*without a delay: give pulse"),
        ({"lif": cuba(), "b": linear([2])}, [], "'output'.*follow one layer"),
        ({"lif": cuba()}, [("linear", "lif")], "'lif'.*listed 2 times"),
        ({"b": linear([1]), "lif": cuba()}, [("b", "b")], "'b'.*loop without neurons"),
        ({"lif": cuba(), "li": INTEGRATOR, "last": cuba()}, [], "'li'.*must come last"),
        ({"lif": cuba(), "li": INTEGRATOR}, [("li", "li")], "'li'.*cannot feed itself"),
    ],
)
def test_a_graph_that_would_be_misread_is_refused(nodes, edges, message):
    graph = graph_of(linear=linear([4, 1]), **nodes)
    graph.edges += edges
    with pytest.raises(ValueError, match=message):
        js.from_nir(graph)
