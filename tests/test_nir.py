import itertools

import numpy as np
import pytest
from helpers import assert_trains, neuron, trains
from scipy.integrate import solve_ivp

import jaxspike as js

nir = pytest.importorskip("nir")


def integrate(node, arrivals, until):
    """One CubaLIF neuron by NIR's equations, in seconds. `arrivals` are (time, weight)."""
    fields = ("tau_syn", "tau_mem", "r", "v_leak", "v_threshold", "v_reset", "w_in")
    tau_syn, tau_mem, r, leak, threshold, reset, w_in = (getattr(node, x)[0] for x in fields)

    def crossing(_, state):
        return state[0] - threshold

    def slopes(_, state):
        return [(leak - state[0] + r * state[1]) / tau_mem, -state[1] / tau_syn]

    crossing.terminal, now, state, fired = True, 0.0, np.array([leak, 0.0]), []
    for time, weight in [*sorted(arrivals), (until, 0)]:
        while now < time:
            options = {"events": crossing, "rtol": 1e-11, "atol": 1e-13, "max_step": 2e-4}
            run = solve_ivp(slopes, (now, time), state, **options)
            now, state = run.t[-1], run.y[:, -1].copy()
            if run.status:
                fired.append(1000 * now)
                state[0] = reset
        state[1] += w_in * weight / tau_syn
    return fired


def graph_of(**nodes):
    names = ["input", *nodes, "output"]
    nodes |= {"input": nir.Input(np.array([2])), "output": nir.Output(np.array([1]))}
    return nir.NIRGraph(nodes, list(itertools.pairwise(names)), type_check=False)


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


def test_an_exported_graph_follows_nirs_equations(float64):
    network, inputs = (
        js.Network([js.Layer.lif([[4.0, -1.0]], 15.0, 4.0, delays=0.0)]),
        trains(0, 2, 200.0, 80.0),
    )
    nodes = js.to_nir(network).nodes
    arrivals = [
        (t / 1000, w) for train, w in zip(inputs, nodes["layer0_weights"].weight[0]) for t in train
    ]
    expected = integrate(nodes["layer0"], arrivals, 0.25)
    assert len(expected) > 3
    assert_trains(js.predict(network, inputs, 250.0), [expected], 1e-6)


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
        for part, original in zip(ours._projections, theirs._projections, strict=True):
            np.testing.assert_allclose(
                [part.weights, part.delays], [original.weights, original.delays]
            )
            np.testing.assert_allclose(part.psp(3.0) - original.psp(3.0), 0, atol=1e-14)
        np.testing.assert_allclose(
            ours.ahp(3.0) / ours.threshold, theirs.ahp(3.0) / theirs.threshold
        )


def test_what_either_side_cannot_express_is_refused():
    with pytest.raises(ValueError, match=r"layers\[0\]: its PSP is MacGregor"):
        js.to_nir(neuron())
    with pytest.raises(ValueError, match="refractory"):
        js.to_nir(js.Network([js.Layer.lif([[1.0]], refractory=2.0)]))
    with pytest.raises(ValueError, match=r"node 'flat' \(Flatten\)"):
        js.from_nir(graph_of(flat=nir.Flatten({"input": np.array([2])})))


def test_real_graphs(shared, float64):
    folder = shared / "data" / "nir"
    inputs = [0.1 * np.flatnonzero(np.loadtxt(folder / "lif_exact.csv", delimiter=",")[:, 0])]
    exact = [[46.084, 51.090, 71.092, 76.091]]
    assert_trains(js.predict(js.from_nir(folder / "lif_norse.nir", pulse=0.1), inputs), exact, 6e-4)
    assert js.from_nir(folder / "lif_rockpool.nir", pulse=0.1).layers[
        0
    ].weights.item() == pytest.approx(0.04 * 24.0197, 1e-5)
    with pytest.raises(ValueError, match=r"node '1' \(LIF\).*give pulse"):
        js.from_nir(folder / "lif_norse.nir")
    with pytest.raises(ValueError, match=r"node 'lif1' \(LIF\).*fires without input"):
        js.from_nir(folder / "two_lif_neurons.nir", pulse=0.1)
