"""Convolutions, pooling, skips and loops in NIR graphs, and their way out and back."""

from itertools import pairwise

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_trains, trains

import jaxspike as js

nir = pytest.importorskip("nir")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def normal(*shape, mean=0.0, scale=1.0):
    return np.random.default_rng(shape).normal(mean, scale, shape)


def neurons(threshold=1.0):
    return nir.IF(np.array(1.0), np.array(threshold))


def graph_of(shape, *edges, **nodes):
    """These nodes in a row, and further edges."""
    edges = [*pairwise(["input", *nodes, "output"]), *edges]
    ports = {"input": nir.Input(np.array(shape)), "output": nir.Output(np.array([1]))}
    return nir.NIRGraph(nodes | ports, edges, type_check=False)


def conv(*shape, stride=1, padding=0, dilation=1, groups=1):
    kind = nir.Conv2d if len(shape) == 4 else nir.Conv1d
    return kind(None, normal(*shape), stride, padding, dilation, groups, normal(shape[0]))


def pool(size, stride=None, padding=0, kind=nir.SumPool2d):
    return kind(*(np.full(2, x) for x in (size, stride or size, padding)))


def apply(node, images):
    """What a node makes of a batch, by JAX's own convolution and pooling."""
    if isinstance(node, nir.Linear):
        return images.reshape(len(images), -1) @ node.weight.T
    if isinstance(node, nir.Scale):
        return images * node.scale
    axes = images.ndim - 2
    stride, padding = np.full(axes, node.stride).tolist(), node.padding
    if not isinstance(padding, str):
        padding = [(x, x) for x in np.full(axes, padding).tolist()]
    if isinstance(node, nir.SumPool2d | nir.AvgPool2d):
        layout = (1, 1, *node.kernel_size), (1, 1, *stride), [(0, 0), (0, 0), *padding]
        sums = jax.lax.reduce_window(images, 0.0, jax.lax.add, *layout)
        return sums / (node.kernel_size.prod() if isinstance(node, nir.AvgPool2d) else 1)
    options = {"rhs_dilation": np.full(axes, node.dilation), "feature_group_count": node.groups}
    result = jax.lax.conv_general_dilated(images, node.weight, stride, padding, **options)
    return (result.swapaxes(1, -1) + node.bias).swapaxes(1, -1)


def dense(weights):
    return weights.to_dense() if hasattr(weights, "to_dense") else weights


IMAGE = (2, 9, 8)
ROUTES = {  # the input's shape, the nodes, and the form that they must take
    "conv": (IMAGE, [conv(3, 2, 3, 2, stride=(2, 1), padding=(1, 2), dilation=(1, 2))], js.Conv),
    "same": (IMAGE, [conv(3, 2, 3, 5, padding="same", dilation=2)], js.Conv),
    "valid": (IMAGE, [conv(3, 2, 2, 2, padding="valid")], js.Conv),
    "groups": (IMAGE, [conv(4, 1, 3, 3, groups=2)], js.Conv),
    "1-D": ((2, 11), [conv(3, 2, 4, stride=2, padding=1)], js.Conv),
    "pool": (IMAGE, [pool(3, 2, 1, nir.AvgPool2d)], js.Conv),
    "pool, conv": (IMAGE, [pool(2, kind=nir.AvgPool2d), conv(3, 2, 3, 3)], js.Pool),
    "pool, matrix": (IMAGE, [pool(2), nir.Linear(normal(5, 32))], js.Pool),
    "conv, pool": (IMAGE, [conv(3, 2, 2, 2, stride=2, padding=2, dilation=3), pool(2)], js.Conv),
    "conv, scale": (
        IMAGE,
        [conv(3, 2, 3, 3), nir.Scale(normal(3, 1, 1) * np.ones((7, 6)))],
        js.Conv,
    ),
    "overlaps, conv": (IMAGE, [pool(3, 2), conv(3, 2, 2, 2)], jax.Array),
    "conv, conv": ((1, 20, 20), [conv(2, 1, 3, 3), conv(2, 2, 2, 2, padding=1)], js.Sparse),
    "scale, conv": ((1, 20, 20), [nir.Scale(normal(1, 20, 20)), conv(2, 1, 3, 3)], js.Sparse),
}


@pytest.mark.parametrize("name", ROUTES)
def test_a_route_has_the_weights_and_the_bias_of_its_nodes(name, float64):
    shape, nodes, form = ROUTES[name]
    graph = graph_of(shape, **{str(i): node for i, node in enumerate(nodes)}, last=neurons())
    (layer,) = js.from_nir(graph, pulse=10.0).layers
    inputs = outputs = normal(4, *shape)
    for node in nodes:
        outputs = apply(node, outputs)
    ours = inputs.reshape(4, -1) @ dense(layer.weights).T + (
        0 if layer.bias is None else layer.bias
    )
    np.testing.assert_allclose(ours, outputs.reshape(4, -1), atol=1e-10)
    assert isinstance(layer.weights, form)
    assert (layer.mask is not None) == (name in ("groups", "pool"))


@pytest.mark.parametrize(
    ("node", "message"),
    [
        (conv(3, 4, 3, 3), "do not fit"),
        (conv(3, 2, 11, 11), "larger than"),
        (conv(3, 2, 2, 2, padding="same"), "uneven"),
    ],
)
def test_a_convolution_that_does_not_fit_is_refused(node, message):
    with pytest.raises(ValueError, match=f"node 'conv'.*{message}"):
        js.from_nir(graph_of(IMAGE, conv=node, last=neurons()), pulse=1.0)


@pytest.mark.slow
def test_convolutions_whose_matrices_would_take_gigabytes_load_and_export():
    first = {"a": conv(64, 3, 3, 3, padding=1), "b": pool(2), "first": neurons()}
    graph = graph_of((3, 128, 128), **first, c=pool(2), d=conv(128, 64, 3, 3), second=neurons())
    network = js.from_nir(js.to_nir(js.from_nir(graph, pulse=1.0)))
    assert [type(layer.weights) for layer in network.layers] == [js.Conv, js.Pool]


def test_skips_loops_and_routes_of_several_delays_all_arrive():
    def weight(value):
        return nir.Linear(np.array([[value]]))

    graph = graph_of([1], a=weight(1.0), first=neurons(), b=weight(0.3), second=neurons(0.99))
    graph.nodes |= {"skip": weight(0.7), "late": nir.Delay(np.array([0.002]))}
    graph.nodes |= {"slow": nir.Delay(np.array([0.005])), "back": weight(0.5)}
    graph.edges += pairwise(["input", "late", "skip", "second", "back", "first"])
    graph.edges += pairwise(["first", "slow", "b"])
    with pytest.raises(ValueError, match=r"'first'.*without a delay: give pulse"):
        js.from_nir(graph)
    network = js.from_nir(graph, pulse=1.0)
    arrivals = [
        {(x.source, x.weights.item(), x.delays.item()) for x in layer.synapses}
        for layer in network.layers
    ]
    assert arrivals == [{(1, 0.5, 1)}, {("input", np.float32(0.7), 2), (0, np.float32(0.3), 5)}]
    assert_trains(js.simulate(network, [[1.0]], 20.0).output.to_trains(), [[3.0]], 1e-6)


def test_parallel_branches_need_no_edge_between_them():
    graph = graph_of([2], a=nir.Linear(normal(3, 2)), left=neurons(), last=neurons())
    graph.nodes |= {"b": nir.Linear(normal(3, 2) + 1), "right": neurons()}
    graph.edges += pairwise(["input", "b", "right", "last"])
    first, second, last = js.from_nir(graph).layers
    assert not second.weights.values.size
    np.testing.assert_allclose(first.weights - second.synapses[0].weights, 1, 1e-6)
    assert [second.synapses[0].source, last.synapses[0].source] == ["input", 0]


def lif(weights, tau_syn=0.0, **options):
    return js.Layer.lif(weights, 10.0, tau_syn, **options)


def convolutional(**options):
    first = js.Conv(normal(3, 2, 3, 2, mean=0.3), (2, 6, 5), padding=1)
    second = js.Pool(js.Conv(normal(2, 3, 2, 2, mean=0.2), (3, 3, 3)), first.output_shape, 2)
    last = js.Pool(normal(3, 2, mean=1.0), (2, 2, 2), 2)
    return js.Network([lif(x, **options) for x in (first, second, last)])


def tangled():
    back = js.Synapses(normal(4, 3, scale=0.3), 2.0, source=2)
    skip = js.Synapses(normal(3, 5, mean=2.0), np.abs(normal(3, 5)), source="input")
    nothing = js.Sparse(scipy.sparse.csr_array((2, 4)))
    side = js.Synapses(js.Sparse(4 * scipy.sparse.eye_array(2, 5)), source="input")
    layers = [
        lif(normal(4, 5, mean=2.0), 5.0, synapses=[back], reset=-0.5),
        lif(nothing, 5.0, synapses=[side]),
        lif(normal(3, 2), 3.0, synapses=[skip, js.Synapses(normal(3, 4), source=0)]),
    ]
    late = js.Synapses(normal(2, 4), 3.0, source=0)
    return js.Network(layers, readout=js.Readout(normal(2, 3), 8.0, 0.0, synapses=[late]))


def chain(tau_syn, **options):
    loop = js.Synapses(normal(4, 4, scale=0.2), 0.1)
    first = lif(normal(4, 5, mean=1.0), tau_syn, recurrent=loop, bias=0.3, **options)
    second = lif(normal(3, 4, mean=2.0), tau_syn, threshold=[1.0, 2.0, 3.0], **options)
    return js.Network([first, second], readout=js.Readout(normal(2, 3), bias=[1.0, 2.0]))


LINE = js.Conv(normal(2, 2, 3, mean=1.0), (2, 7), stride=2)
TRIPS = {
    "convolutions": (lambda: convolutional(leak=False, bias=0.2), {}),
    "convolutions for Norse": (lambda: convolutional(reset=0.0), {"dialect": "norse"}),
    "1-D": (lambda: js.Network([lif(LINE, 5.0)]), {}),
    "a delay a tap": (lambda: js.Network([lif(LINE, delays=[0.0, 1.0, 3.0])]), {}),
    "tangled": (tangled, {}),
    "tangled in steps": (tangled, {"pulse": 0.1}),
    "subtraction": (lambda: chain(0.0), {}),
    "a reset": (lambda: chain(0.0, reset=0.25), {}),
    "snnTorch": (lambda: chain(5.0), {"dialect": "snntorch", "pulse": 1.0}),
    "Rockpool": (lambda: chain(0.0, leak=False), {"dialect": "rockpool"}),
    "a readout alone": (lambda: js.Network([], readout=js.Readout(normal(2, 3))), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRIPS)
def test_an_export_loads_back_as_the_same_network(name, tmp_path, float64):
    build, options = TRIPS[name]
    network = build()
    js.to_nir(network, tmp_path / "network.nir", **options)
    loaded = js.from_nir(tmp_path / "network.nir")
    inputs = trains(0, network._channels, 60.0, 60.0)
    ours, theirs = (js.simulate(x, inputs, 80.0, max_spikes=4096) for x in (loaded, network))
    for mine, original in zip(ours.layers, theirs.layers, strict=True):
        assert original.counts.sum() > 3
        assert_trains(mine.to_trains(), original.to_trains(), 1e-6)
    if network.readout is not None:
        np.testing.assert_allclose(ours.readout.mean(), theirs.readout.mean(), 1e-6)


@pytest.mark.slow
def test_an_export_keeps_its_convolutions_and_passes_nirs_check_of_types(tmp_path):
    first = js.Conv(normal(3, 2, 3, 3), (2, 6, 6), padding=1)
    second = js.Pool(js.Conv(normal(2, 3, 2, 2), (3, 3, 3)), first.output_shape, 2)
    layers = [lif(first, leak=False), lif(second), lif(normal(3, 8), 5.0)]
    js.to_nir(js.Network(layers), tmp_path / "network.nir")
    nodes = nir.read(tmp_path / "network.nir").nodes
    assert [type(nodes[f"layer{x}"]) for x in range(3)] == [nir.IF, nir.LIF, nir.CubaLIF]
    for loaded, layer in zip(js.from_nir(tmp_path / "network.nir").layers, layers, strict=True):
        assert jax.tree.structure(loaded.weights) == jax.tree.structure(layer.weights)
        np.testing.assert_allclose(dense(loaded.weights), dense(layer.weights), 1e-6)


@pytest.mark.parametrize(
    ("build", "dialect", "message"),
    [
        (lambda: [lif([[1.0]], 5.0, leak=False)], "nir", "current but no leak"),
        (lambda: [lif([[1.0, 1.0]], 5.0, delays=[[0.0, 1.0]])], "norse", "no delays"),
        (lambda: [lif([[1.0]], 5.0, recurrent=js.Synapses([[1.0]], 3.0))], "norse", "no delays"),
        (lambda: [lif([[1.0]], 5.0, reset=-0.5)], "snntorch", "any value but zero"),
        (lambda: [lif([[1.0]], 5.0, refractory=3.0)], "snntorch", "refractory"),
        (lambda: [lif([[1.0]])], "snntorch", "reset=0"),
        (lambda: [lif([[1.0]], reset=0.0)], "rockpool", "reset=None"),
        (lambda: [lif(LINE)], "rockpool", "no Conv1d"),
        (
            lambda: [
                lif([[1.0]], 5.0, delays=0, synapses=[js.Synapses([[1.0]], 0, source="input")])
            ],
            "norse",
            "only a chain",
        ),
    ],
)
def test_what_a_simulator_would_misread_is_not_exported(build, dialect, message):
    with pytest.raises(ValueError, match=rf"layers\[0\].*{message}"):
        js.to_nir(js.Network(build()), dialect=dialect)


@pytest.mark.slow
def test_the_convolutional_network_of_the_nir_paper_classifies_nmnist(shared):
    network = js.from_nir(shared / "data/nir/cnn_sinabs.nir")
    forms = [type(layer.weights) for layer in network.layers[:4]]
    assert forms == [js.Conv, js.Conv, js.Pool, js.Pool]
    trials = js.read_trials(shared / "data/nmnist/Test.zip", channels=2 * 34 * 34)
    count = jax.vmap(lambda x: js.simulate(network, x, 350.0, max_spikes=1024).output.counts)
    assert sum((count(x).argmax(1) == labels).sum() for x, labels in trials.batches(5)) >= 94
