"""Graphs as snnTorch exports them, against a simulation in steps."""

from datetime import timedelta
from itertools import pairwise
from typing import NamedTuple

import equinox as eqx
import nir_helpers as helpers
import numpy as np
import pytest
from helpers import assert_close, assert_trains
from numpy.typing import ArrayLike

import jaxspike as js

nir = pytest.importorskip("nir")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

STEP = 0.1
INPUTS = [[5, 6, 7, 30, 60, 60.5, 61, 61.5]]


class Stepped(NamedTuple):
    """A layer whose current decays by `alpha` in a step, and its membrane by `beta`."""

    weights: ArrayLike
    alpha: float | None = 0.98  # None for neurons without a current
    beta: ArrayLike = 0.99
    threshold: float = 1.0
    feedback: np.ndarray | None = None
    bias: np.ndarray | None = None
    zeroes: bool = False  # whether it resets to zero at once

    def run(self, raster):
        """The spikes and the potentials in each step. Subtraction follows a spike by one step."""
        current = potential = fired = np.zeros(len(self.weights))
        history = []
        for spikes in raster:
            current = (self.alpha or 0) * current + self.weights @ spikes
            if self.bias is not None:
                current = current + self.bias
            if self.feedback is not None:
                current = current + self.feedback @ fired
            if self.zeroes:
                potential = self.beta * np.where(fired, 0, potential) + current
            else:
                potential = self.beta * potential + current - np.where(fired, self.threshold, 0)
            fired = potential > self.threshold
            history.append((fired, potential))
        return np.swapaxes(history, 0, 1)

    def synapses(self):
        weights = np.array(self.weights)
        return nir.Linear(weights) if self.bias is None else nir.Affine(weights, self.bias)

    def node(self, seconds):
        """The neurons as snnTorch writes them, for a step of this length."""
        ones = np.ones(len(self.weights), np.float32)
        r = ones / (1 - self.beta)
        levels = {"v_leak": 0 * ones, "v_threshold": self.threshold * ones}
        if self.alpha is None:
            return nir.LIF(seconds * r, r, **levels)
        w_in = ones / (1 - self.alpha)
        neurons = nir.CubaLIF(seconds * w_in, seconds * r, r, w_in=w_in, **levels)
        if self.feedback is None:
            return neurons
        ends = {"input": nir.Input(np.array(r.shape)), "output": nir.Output(np.array(r.shape))}
        nodes = ends | {"lif": neurons, "w_rec": nir.Linear(self.feedback)}
        return nir.NIRGraph(nodes, list(pairwise(["input", "lif", "w_rec", "lif", "output"])))


def exported(*layers, step=STEP):
    """A graph whose nodes are numbered from "0": synapses and neurons by turns."""
    pairs = [(x.synapses(), x.node(step / 1000)) for x in layers]
    nodes = {str(index): node for index, node in enumerate(sum(pairs, ()))}
    edges = list(pairwise(["input", *nodes, "output"]))
    nodes["input"] = nir.Input(np.array(np.shape(layers[0].weights)[1:]))
    nodes["output"] = nir.Output(np.array([len(layers[-1].weights)]))
    return nir.NIRGraph(nodes, edges, type_check=False)


def trains_of(raster):
    return [STEP * np.flatnonzero(channel) for channel in raster.T]


def random_case(beta=0.95, alpha=0.9):
    """A raster, and a layer with a `beta` for each neuron."""
    rng = np.random.default_rng(0)
    raster = (rng.random((600, 8)) < 0.008) & (np.arange(600) < 500)[:, None]
    weights = rng.normal(0.4, 0.4, (6, 8)) * (1 if alpha is None else 2 - alpha - beta)
    return raster, Stepped(weights, alpha, 1 - (1 - beta) * rng.uniform(0.8, 1.2, 6))


def assert_fires_alike(network, raster, layers, share):
    """This share of the spikes of each side has a spike of the other within two steps."""
    ours = js.predict(network, trains_of(raster), STEP * len(raster))
    for layer in layers:
        raster, _ = layer.run(raster)
    assert raster.sum() > 30
    gaps = [np.abs(np.subtract.outer(*pair)) for pair in zip(ours, trains_of(raster), strict=True)]
    for axis in (0, 1):
        nearest = np.concatenate([x.min(axis, initial=np.inf) for x in gaps])
        assert np.mean(nearest <= 2 * STEP) >= share


def assert_is_the_reference_neuron(network):
    assert network.layers[0].weights.item() == pytest.approx(2, 1e-5)
    assert_trains(js.predict(network, INPUTS, 100.0), [[8.4, 62.1, 64.6]], 2 * STEP)


def test_a_spike_lasts_one_step():
    assert_is_the_reference_neuron(js.from_nir(exported(Stepped([[0.02]])), pulse=STEP))


def test_files_from_snntorch(shared):
    plain, recurrent = (shared / "data/hard" / f"snn_{x}synaptic.nir" for x in ("", "r"))
    assert_is_the_reference_neuron(js.from_nir(plain, pulse=STEP))
    assert_is_the_reference_neuron(js.from_nir(plain))
    assert eqx.tree_equal(js.from_nir(recurrent), js.from_nir(recurrent, pulse=STEP))
    feedback = js.from_nir(recurrent, pulse=STEP).layers[0].recurrent
    np.testing.assert_allclose(feedback.delays, STEP)
    np.testing.assert_allclose(
        feedback.weights, 100 * nir.read(recurrent).nodes["1.w_rec"].weight, 1e-5
    )


@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 0.8), (0.9, 0.9), (0.95, 0.7), (0.0, 0.9)])
def test_a_psp_passes_through_the_values_of_the_steps(alpha, beta):
    stepped = Stepped(np.array([[0.01]]), alpha, beta, threshold=2.0)
    _, potentials = stepped.run(np.eye(30, 1))
    (layer,) = js.from_nir(exported(stepped), pulse=STEP).layers
    psp = layer.weights * layer.psp(STEP * np.arange(1, 31))
    assert_close(psp / layer.threshold, potentials.T / 2, 1e-4)


@pytest.mark.parametrize("alpha", [0.9, None], ids=["synaptic", "leaky"])
def test_a_layer_fires_within_two_steps(alpha):
    raster, layer = random_case(alpha=alpha)
    assert_fires_alike(js.from_nir(exported(layer), pulse=STEP), raster, [layer], 0.9)


@pytest.mark.parametrize("alpha", [0.9, None], ids=["synaptic", "leaky"])
def test_a_layer_with_a_bias_fires_within_two_steps(alpha):
    raster, layer = random_case(alpha=alpha)
    settles_at = np.array([0.5, -0.5, 0.2, 0.7, -0.1, 0.0])
    layer = layer._replace(bias=settles_at * (1 - layer.beta) * (1 - (alpha or 0)))
    assert_fires_alike(js.from_nir(exported(layer), pulse=STEP), raster, [layer], 0.9)


@pytest.mark.parametrize("alpha", [0.9, None], ids=["synaptic", "leaky"])
def test_a_bias_above_the_threshold_fires_at_the_same_rate(alpha):
    layer = Stepped(np.ones((1, 1)), alpha, 0.98, bias=np.array([1.5 * 0.02 * (1 - (alpha or 0))]))
    (expected,) = trains_of(layer.run(np.zeros((2000, 1)))[0])
    (fired,) = js.predict(js.from_nir(exported(layer), pulse=STEP), [[]], 200.0)
    assert fired[0] == pytest.approx(expected[0], abs=2 * STEP)
    assert np.diff(fired).mean() == pytest.approx(np.diff(expected).mean(), rel=0.02)


@pytest.mark.parametrize("weight", [0.9, 4.0], ids=["burst", "every step"])
def test_a_strong_input_gives_as_many_spikes(weight):
    layer = Stepped(np.array([[weight]]), 0.95, 0.8)
    expected = trains_of(layer.run(np.eye(1000, 1))[0])
    (fired,) = js.predict(js.from_nir(exported(layer), pulse=STEP), [[0.0]], 100.0)
    assert len(fired) == pytest.approx(len(expected[0]), abs=1)


@pytest.mark.parametrize("mask", [np.ones((6, 6)), np.eye(6)], ids=["all", "one-to-one"])
def test_two_layers_with_recurrence_fire_within_two_steps(mask):
    (raster, first), rng = random_case(), np.random.default_rng(1)
    first = first._replace(feedback=mask * rng.normal(0, 0.03, (6, 6)))
    layers = first, Stepped(rng.normal(0.12, 0.1, (6, 6)), 0.8, 0.9)
    assert_fires_alike(js.from_nir(exported(*layers), pulse=STEP), raster, layers, 0.85)


def test_a_recurrent_sub_graph_feeds_back_in_the_next_step(tmp_path):
    layer = Stepped(np.ones((2, 1)), feedback=np.array([[0.0, 0.01], [-0.03, 0.02]]))
    nir.write(tmp_path / "nested.nir", exported(layer))
    feedback = js.from_nir(tmp_path / "nested.nir", pulse=STEP).layers[0].recurrent
    np.testing.assert_allclose(feedback.delays, STEP)
    np.testing.assert_allclose(feedback.weights, [[0, 1], [-3, 2]], 1e-5)
    np.testing.assert_allclose(
        js.from_nir(tmp_path / "nested.nir").layers[0].recurrent.delays, STEP
    )


@pytest.mark.parametrize(("alpha", "threshold"), [(None, 1e9), (0.8, np.inf)])
def test_a_threshold_out_of_reach_makes_a_readout(alpha, threshold):
    raster, hidden = random_case()
    last = Stepped(np.random.default_rng(1).normal(0.5, 1, (3, 6)), alpha, 0.95, threshold)
    network = js.from_nir(exported(hidden, last), pulse=STEP)
    # Both get the same spikes, so that a grazing one in the hidden layer does not count here.
    fired = js.predict(network, trains_of(raster), 60.0)
    _, potentials = last.run(np.transpose([np.histogram(x, 600, (0, 60))[0] for x in fired]))
    readout = js.simulate(network, trains_of(raster), 60.0).readout
    assert_close(readout.mean(), potentials.mean(0), 0.03)
    assert_close(readout.max(), potentials.max(0), 0.03)
    errors = readout.at(STEP * np.arange(1, 601)).T - potentials
    assert np.abs(errors).mean() < 0.05 * np.abs(potentials).mean()


def test_last_neurons_that_may_be_a_readout_are_as_reset_says():
    hidden, leaky = Stepped([[0.02]]), Stepped([[3.0]], None)
    assert js.from_nir(exported(hidden, leaky)).readout is None
    assert js.from_nir(exported(hidden, leaky), reset={"3": "none"}).readout.weights == 3
    doubtful = exported(hidden, leaky._replace(threshold=200))
    with pytest.raises(ValueError, match=r"'3'.*could reach it: give reset"):
        js.from_nir(doubtful)
    assert js.from_nir(doubtful, reset={"3": "subtract"}).layers[1].threshold == 200


def test_a_flattened_input_keeps_its_order():
    graph = exported(Stepped(0.01 * np.arange(6.0)[None]))
    graph.nodes |= {"input": nir.Input(np.array([2, 3])), "flat": nir.Flatten(None, 0)}
    graph.edges[:1] = [("input", "flat"), ("flat", "0")]
    np.testing.assert_allclose(js.from_nir(graph, pulse=STEP).layers[0].weights, [range(6)], 1e-5)


@pytest.mark.parametrize("step", [0.1, 0.25])
def test_a_step_that_the_constants_reveal_needs_no_pulse(step):
    (layer,) = js.from_nir(exported(Stepped([[0.02]]), step=step)).layers
    np.testing.assert_allclose([layer.weights.item(), layer.refractory], [2, step], 1e-5)


def test_another_step_rescales_time():
    network = js.from_nir(exported(Stepped([[0.02]])), pulse=1.0)
    assert_trains(js.predict(network, 10 * np.array(INPUTS), 1000.0), [[84, 621, 646]], 2.0)


def test_dynamics_that_cannot_be_followed_are_refused():
    with pytest.raises(ValueError, match=r"'1'.*forget within a step.*dialect"):
        js.from_nir(exported(Stepped([[1.0]], 0.3, 0.3)))


@pytest.mark.parametrize("alpha", [0.9, None], ids=["synaptic", "leaky"])
def test_a_reset_to_zero_fires_within_two_steps(alpha):
    raster, layer = random_case(alpha=alpha)
    layer = layer._replace(weights=2 * layer.weights, zeroes=True)
    graph = exported(layer)
    network = js.from_nir(graph, reset="zero", reset_delay=False)
    assert_fires_alike(network, raster, [layer], 0.8)
    graph.nodes["1"].metadata["reset_mechanism"] = "zero"
    assert eqx.tree_equal(js.from_nir(graph, reset_delay=False), network)


@pytest.mark.parametrize(
    ("name", "reset"), [("bias_zero", "zero"), ("noBias_subtract", "subtract")]
)
def test_the_braille_networks_fire_about_as_often(name, reset, shared):
    path = shared / "data" / "nir" / f"braille_noDelay_{name}.nir"
    nodes = nir.read(path).nodes
    forward, loop, neurons = nodes["fc1"], nodes["lif1.w_rec"], nodes["lif1.lif"]
    bias = forward.bias + loop.bias if reset == "zero" else None
    decays = 1 - 1 / neurons.w_in[0], 1 - 1 / neurons.r[0]
    layer = Stepped(forward.weight, *decays, 1.0, loop.weight, bias, reset == "zero")
    raster = np.random.default_rng(0).random((2000, 12)) < 0.03
    network = js.from_nir(path, reset=reset, reset_delay=reset != "zero")
    counts = list(map(len, helpers.run(js.Network(network.layers[:1]), raster, STEP)))
    expected = layer.run(raster)[0].sum(0)
    assert sum(counts) == pytest.approx(expected.sum(), rel=0.2)
    assert np.corrcoef(counts, expected)[0, 1] > 0.95


@pytest.mark.parametrize("writer", ["norse", "norse, unscaled", "rockpool"])
def test_a_node_whose_w_in_is_one_fires_as_its_writer_does(writer):
    """Both go in steps of 1 ms here, with time constants of 5 and 10 ms."""
    rng, one = np.random.default_rng(0), np.ones(6)
    raster, weights = rng.random((1000, 8)) < 0.03, rng.normal(1, 1, (6, 8))
    if writer == "rockpool":
        weights, alpha, beta = weights / 8, np.exp(-0.2), np.exp(-0.1)
        layer, unit, r = Stepped(alpha * weights, alpha, beta), 1.0, 10 * beta
    else:
        layer = Stepped(weights / 10, 0.8, 0.9, zeroes=True)
        unit, r = 0.001 if writer == "norse" else 1.0, 1.0
    node = nir.CubaLIF(0.005 * unit * one, 0.01 * unit * one, r * one, 0 * one, one)
    network = js.from_nir(nir.NIRGraph.from_list(nir.Linear(weights), node), pulse=1.0)
    count = sum(map(len, helpers.run(network, raster, 1.0)))
    assert count == pytest.approx(layer.run(raster)[0].sum(), rel=0.1)
    assert count > 200


@pytest.mark.parametrize("tau_syn", [5.0, 0.0])
def test_an_export_for_snntorch_fires_as_often(tau_syn):
    raster, weights = random_case()[0], np.random.default_rng(1).normal(1, 1, (6, 8))
    weights *= 2 if tau_syn else 0.5
    network = js.Network([js.Layer.lif(weights, 10.0, tau_syn, delays=0.0, reset=0.0)])
    nodes = js.to_nir(network, dialect="snntorch").nodes
    node = nodes["layer0"]
    np.testing.assert_allclose(node.r, (node.tau_mem if tau_syn else node.tau) / 1e-4, 1e-6)
    decays = 1 - 1 / node.w_in[0] if tau_syn else None, 1 - 1 / node.r
    layer = Stepped(nodes["layer0_weights"].weight, *decays, zeroes=True)
    counts = list(map(len, helpers.run(network, raster, STEP)))
    np.testing.assert_allclose(layer.run(raster)[0].sum(0), counts, rtol=0.05, atol=1)
    assert sum(counts) > 30


def test_a_step_may_carry_its_unit():
    graph = exported(Stepped([[0.02]]))
    assert_is_the_reference_neuron(js.from_nir(graph, pulse=timedelta(microseconds=100)))
