"""Graphs to and from snnTorch, Norse and Rockpool themselves. `make test-peers` installs them.

Each comparison prints the figures that `docs/nir.md` gives.
"""

import nir_helpers as helpers
import numpy as np
import pytest

import jaxspike as js

nir = pytest.importorskip("nir")
torch = pytest.importorskip("torch")
snn = pytest.importorskip("snntorch")
snn_export = pytest.importorskip("snntorch.export_nir")
snn_import = pytest.importorskip("snntorch.import_nir")
norse = pytest.importorskip("norse.torch")
rockpool = pytest.importorskip("rockpool.nn.modules")
rockpool_nir = pytest.importorskip("rockpool.nn.modules.torch.nir")
combinators = pytest.importorskip("rockpool.nn.combinators")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]

SEEDS, STEPS, INPUTS, SIZE = range(10), 1000, 8, 6


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float32)


def raster_of(rng, rate, shape=(INPUTS,)):
    raster = rng.random((STEPS, *shape)) < rate
    raster[-50:] = False
    return raster


def with_weights(module, rng, mean, bias=0.0):
    module.weight.data = tensor(rng.normal(mean, abs(mean), module.weight.shape))
    if module.bias is not None:
        module.bias.data = tensor(rng.normal(0, bias, module.bias.shape))
    return module


def linear(rng, mean, pre=INPUTS, bias=0.0):
    return with_weights(torch.nn.Linear(pre, SIZE, bias=bool(bias)), rng, mean, bias)


def run_with_state(module, raster):
    state, outputs = None, []
    for spikes in tensor(raster):
        output, state = module(spikes[None], state)
        outputs.append((output[0] if isinstance(output, tuple) else output).ravel())
    return torch.stack(outputs).numpy()


def run_rockpool(module, raster):
    return module(tensor(raster)[None])[0][0].numpy()


def through_a_file(graph, folder):
    nir.write(folder / "graph.nir", graph)
    return folder / "graph.nir"


def assert_agreement(request, capsys, cases, step, share, error, reach=None):
    """`cases` are pairs of our trains and their raster."""
    ours = [train for trains, _ in cases for train in trains]
    theirs = [train for _, raster in cases for train in helpers.trains_of(raster, step)]
    count, expected = (sum(map(len, trains)) for trains in (ours, theirs))
    matched = helpers.share_within(ours, theirs, reach or 2 * step)
    capsys.readouterr()  # the peers' own chatter
    with capsys.disabled():
        print(
            f"\n{request.node.name}: {count} for {expected} spikes, {matched:.0%} matched", end=""
        )
    assert expected > 300
    assert count == pytest.approx(expected, rel=error)
    assert matched >= share


def snn_neurons(rng, alpha, beta, shape=(SIZE,), kind=None, **options):
    def spread(decay):
        return tensor(1 - (1 - decay) * rng.uniform(0.8, 1.2, shape))

    decays = [spread(x) for x in (alpha, beta) if x is not None]
    kind = kind or (snn.Leaky if alpha is None else snn.Synaptic)
    return kind(*decays, threshold=torch.ones(shape), init_hidden=True, **options)


def snn_dense(alpha, beta, layers=1, bias=0.0, **options):
    def build(rng):
        mean = 0.3 if alpha is None else 0.4 * (2 - alpha - beta)
        modules = []
        for pre in [INPUTS, *[SIZE] * (layers - 1)]:
            modules += [linear(rng, mean, pre, bias), snn_neurons(rng, alpha, beta, **options)]
            if hasattr(modules[-1], "recurrent"):
                with_weights(modules[-1].recurrent, rng, -mean / 4)
        return torch.nn.Sequential(*modules), raster_of(rng, max(0.3 * (1 - beta), 0.01))

    return build


def snn_convolutional(rng):
    model = torch.nn.Sequential(
        with_weights(torch.nn.Conv2d(2, 3, 3, padding=1), rng, 0.2),
        torch.nn.AvgPool2d(2),
        snn_neurons(rng, None, 0.9, (3, 3, 3)),
        torch.nn.Flatten(),
        linear(rng, 0.1, 27),
        snn_neurons(rng, None, 0.9),
    )
    return model, raster_of(rng, 0.03, (2, 6, 6))


ZERO, AT_ONCE = {"reset_mechanism": "zero"}, {"reset_delay": False}
FROM_SNNTORCH = {  # the model, our options, the share of spikes to match, the error of their count
    "Synaptic": (snn_dense(0.9, 0.95), {}, 0.9, 0.03),
    "Synaptic-slow": (snn_dense(0.98, 0.99), {}, 0.9, 0.03),
    "Synaptic-fast": (snn_dense(0.5, 0.8), {}, 0.9, 0.05),
    "Synaptic-bias": (snn_dense(0.9, 0.95, bias=0.002), {}, 0.9, 0.03),
    "Synaptic-three": (snn_dense(0.9, 0.95, layers=3), {}, 0.85, 0.05),
    "Synaptic-zero": (snn_dense(0.9, 0.95, **ZERO), {"reset": "zero"}, 0.85, 0.03),
    "Synaptic-zero-at-once": (
        snn_dense(0.9, 0.95, **ZERO, **AT_ONCE),
        {"reset": "zero"} | AT_ONCE,
        0.85,
        0.03,
    ),
    "Synaptic-no-leak": (snn_dense(0.9, 1.0), {}, 0.9, 0.03),
    "RSynaptic": (snn_dense(0.9, 0.95, kind=snn.RSynaptic, linear_features=SIZE), {}, 0.85, 0.03),
    "Leaky": (snn_dense(None, 0.95, layers=2), {}, 0.95, 0.01),
    "Leaky-bias": (snn_dense(None, 0.95, bias=0.02), {}, 0.9, 0.03),
    "Leaky-zero": (snn_dense(None, 0.95, layers=2, **ZERO), {"reset": "zero"}, 0.99, 0.01),
    "Leaky-no-leak": (snn_dense(None, 1.0), {}, 0.95, 0.01),
    "RLeaky": (snn_dense(None, 0.95, kind=snn.RLeaky, linear_features=SIZE), {}, 0.85, 0.05),
    "convolution": (snn_convolutional, {}, 0.95, 0.01),
}


@pytest.mark.parametrize("name", FROM_SNNTORCH)
def test_from_snntorch(name, request, capsys, tmp_path):
    (build, options, share, error), cases = FROM_SNNTORCH[name], []
    for seed in SEEDS:
        model, raster = build(np.random.default_rng(seed))
        theirs = torch.stack([model(x[None])[0] for x in tensor(raster)]).numpy()
        graph = snn_export.export_to_nir(model, tensor(raster[:1]), ignore_dims=[0])
        network = js.from_nir(through_a_file(graph, tmp_path), **options)
        cases.append((helpers.run(network, raster, 0.1), theirs))
    assert_agreement(request, capsys, cases, 0.1, share, error)


@pytest.mark.parametrize(
    ("cell", "mean", "step", "export_step", "share", "error"),
    [
        pytest.param("LIFCell", 1.2, 1.0, 0.001, 0.85, 0.05, id="LIFCell"),
        pytest.param("LIFCell", 1.2, 1.0, 1.0, 0.85, 0.05, id="LIFCell-unscaled"),
        pytest.param("LIFCell", 1.5, 0.1, 0.0001, 0.85, 0.03, id="LIFCell-fine"),
        pytest.param("LIFBoxCell", 4.0, 1.0, 0.001, 0.99, 0.01, id="LIFBoxCell"),
        pytest.param("IAFCell", 0.3, 1.0, 0.001, 0.99, 0.01, id="IAFCell"),
    ],
)
def test_from_norse(cell, mean, step, export_step, share, error, request, capsys):
    cases = []
    for rng in map(np.random.default_rng, SEEDS):
        model = norse.SequentialState(linear(rng, mean), getattr(norse, cell)(dt=step / 1000))
        raster = raster_of(rng, 0.03 * step)
        network = js.from_nir(
            norse.to_nir(model, torch.zeros(1, INPUTS), dt=export_step), pulse=step
        )
        cases.append((helpers.run(network, raster, step), run_with_state(model, raster)))
    assert_agreement(request, capsys, cases, step, share, error)


@pytest.mark.parametrize(
    ("cell", "mean", "share", "error"),
    [
        pytest.param("LIFTorch", 0.1, 0.9, 0.03, id="LIFTorch"),
        pytest.param("LIFNeuronTorch", 0.5, 0.99, 0.01, id="LIFNeuronTorch"),
    ],
)
def test_from_rockpool(cell, mean, share, error, request, capsys):
    cases = []
    for rng in map(np.random.default_rng, SEEDS):
        weights = rockpool.LinearTorch(
            (INPUTS, SIZE), tensor(rng.normal(mean, mean, (INPUTS, SIZE)))
        )
        taus = {"tau_syn": 0.005} if cell == "LIFTorch" else {}
        neurons = getattr(rockpool, cell)(
            SIZE, tau_mem=tensor(rng.uniform(0.01, 0.02, SIZE)), **taus
        )
        model, raster = combinators.Sequential(weights, neurons), raster_of(rng, 0.03)
        network = js.from_nir(rockpool_nir.to_nir(model), pulse=1.0)
        cases.append((helpers.run(network, raster, 1.0), run_rockpool(model, raster)))
    assert_agreement(request, capsys, cases, 1.0, share, error)


@pytest.mark.parametrize("peer", ["norse", "rockpool"])
def test_an_imported_readout_has_the_peers_potentials(peer):
    rng = np.random.default_rng(0)
    raster = raster_of(rng, 0.03)
    if peer == "norse":
        model = norse.SequentialState(linear(rng, 1.0), norse.LIBoxCell())
        graph, theirs = norse.to_nir(model, torch.zeros(1, INPUTS)), run_with_state(model, raster)
    else:
        weights = rockpool.LinearTorch((INPUTS, SIZE), tensor(rng.normal(size=(INPUTS, SIZE))))
        model = combinators.Sequential(weights, rockpool.ExpSynTorch(SIZE))
        graph, theirs = rockpool_nir.to_nir(model), run_rockpool(model, raster)
    run = js.simulate(js.from_nir(graph, pulse=1.0), helpers.trains_of(raster, 1.0), STEPS)
    np.testing.assert_allclose(run.readout.at(np.arange(STEPS) + 0.001).T, theirs, atol=0.002)


def ours(kind, rng, dialect, step):
    """A network, the shape of its input, and the delay that its graph leaves out."""

    def weights(mean, shape=(SIZE, INPUTS)):
        return rng.normal(mean, abs(mean), shape)

    reset = None if dialect == "rockpool" else 0.0
    if kind == "default":
        return js.Network([js.Layer.lif(weights(1.2))]), (INPUTS,), 0.5
    if kind == "varied":
        taus, threshold = rng.uniform([[10], [4]], [[20], [8]], (2, SIZE)), rng.uniform(1, 2, SIZE)
        options = {"threshold": threshold, "bias": weights(0.2, SIZE), "filtered_bias": True}
        layers = [js.Layer.lif(weights(2.0), *taus, delays=0.0, **options)]
    elif kind == "recurrent":
        feedback = js.Synapses(weights(-0.2, (SIZE, SIZE)), step)
        matrices = weights(1.5), weights(1.0, (SIZE, SIZE))
        layers = [js.Layer.lif(x, delays=0.0, recurrent=feedback) for x in matrices]
    elif kind == "convolution":
        conv = js.Conv(weights(0.2, (3, 2, 3, 3)), (2, 6, 6))
        pool = js.Pool(weights(0.1, (SIZE, 12)), conv.output_shape, 2)
        layers = [js.Layer.lif(x, 10.0, 0.0, delays=0.0, reset=reset) for x in (conv, pool)]
        return js.Network(layers), conv.input_shape, 0.0
    else:
        options = {"delays": 0.0, "reset": reset, "leak": kind == "delta"}
        layers = [js.Layer.lif(weights(0.4), 10.0, 0.0, **options)]
    return js.Network(layers), (INPUTS,), 0.0


def run_in(peer, graph, raster, step):
    if peer == "rockpool":
        return run_rockpool(rockpool_nir.from_nir(graph), raster)
    if peer == "norse":
        return run_with_state(norse.from_nir(graph, ignore_warnings=True, dt=step / 1000), raster)
    return run_with_state(snn_import.import_from_nir(graph), raster)


@pytest.mark.parametrize(
    ("peer", "kind", "step"),
    [
        (peer, kind, step)
        for peer in ("snntorch", "norse", "rockpool")
        for kind in ("default", "varied", "recurrent", "delta", "integrator", "convolution")
        for step in ((0.1, 1.0) if kind == "default" else (0.1,))
        if (peer, kind) != ("rockpool", "convolution")
    ],
)
def test_to(peer, kind, step, request, capsys, tmp_path):
    cases = []
    for rng in map(np.random.default_rng, SEEDS):
        network, shape, delay = ours(kind, rng, peer, step)
        raster = raster_of(rng, 0.04 * step, shape)
        js.to_nir(network, tmp_path / "graph.nir", dialect=peer, pulse=step)
        theirs = run_in(peer, nir.read(tmp_path / "graph.nir"), raster, step)
        cases.append(([x - delay for x in helpers.run(network, raster, step)], theirs))
    assert_agreement(
        request, capsys, cases, step, 0.8, 0.05 if step < 1 else 0.15, max(step * 2, 1)
    )


def test_to_norse_with_its_reset_by_subtraction(request, capsys):
    cases, reset = [], norse.functional.reset.reset_subtract
    for rng in map(np.random.default_rng, SEEDS):
        (network, _, delay), raster = ours("default", rng, "norse", 1.0), raster_of(rng, 0.04)
        module = norse.from_nir(js.to_nir(network, dialect="norse"), reset_method=reset)
        trains = [x - delay for x in helpers.run(network, raster, 1.0)]
        cases.append((trains, run_with_state(module, raster)))
    assert_agreement(request, capsys, cases, 1.0, 0.85, 0.06)


@pytest.mark.parametrize("peer", ["snntorch", "norse", "rockpool"])
def test_one_graph_of_fine_steps_suits_all(peer):
    rng = np.random.default_rng(0)
    network, raster = ours("default", rng, peer, 0.1)[0], raster_of(rng, 0.01)
    theirs = run_in(peer, js.to_nir(network, pulse=0.1), raster, 0.1)
    assert theirs.sum() == pytest.approx(sum(map(len, helpers.run(network, raster, 0.1))), rel=0.05)
    assert theirs.sum() > 100


def test_snntorch_follows_an_exported_readout():
    rng = np.random.default_rng(0)
    network = js.Network([], readout=js.Readout(rng.normal(size=(3, INPUTS))))
    raster = raster_of(rng, 0.01)
    module = snn_import.import_from_nir(js.to_nir(network, dialect="snntorch"))
    run_with_state(module, raster[:500])
    run = js.simulate(network, helpers.trains_of(raster, 0.1), 100.0)
    np.testing.assert_allclose(module.readout.mem[0], run.readout.at([50.0])[:, 0], atol=1e-3)
