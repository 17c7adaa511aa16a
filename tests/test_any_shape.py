"""Every connectivity, projection and kind of neuron, against answers that share no code with it."""

from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_trains, stack
from network_equations import integrate
from shaped_networks import DURATION, KINDS, case, convolutions, holds, loop_of_layers

import jaxspike as js

TIMES = np.append(np.linspace(0.37, DURATION - 0.2, 40), DURATION)
PIECE = 8.0

pytestmark = pytest.mark.usefixtures("float64")
every_kind = pytest.mark.parametrize("kind", KINDS)


def quick_for(*quick):
    """Every kind, but all others count as slow."""
    marks = ([pytest.mark.slow] * (kind not in quick) for kind in KINDS)
    return pytest.mark.parametrize("kind", [pytest.param(x, marks=y) for x, y in zip(KINDS, marks)])


@cache
def expected(kind, seed=0):
    network, currents, inputs = case(kind, seed)
    return integrate(network, inputs, DURATION, currents, TIMES)


def assert_spikes(run, trains, tolerance=1e-7):
    for spikes, of_layer in zip(run.layers, trains, strict=True):
        assert sum(map(len, of_layer)) >= 3
        assert_trains(spikes.to_trains(), of_layer, tolerance)


@every_kind
def test_spikes_follow_the_equations(kind):
    network, currents, inputs = case(kind)
    assert_spikes(js.simulate(network, inputs, DURATION, current=currents), expected(kind)[0])


@pytest.mark.slow
@every_kind
def test_spikes_follow_the_equations_in_a_batch_of_networks_and_in_float32(kind):
    for seed in range(1, 4):
        network, currents, inputs = case(kind, seed)
        trains, _ = integrate(network, inputs, DURATION, currents)
        with jax.enable_x64(False):
            network, currents, inputs = case(kind, seed)
            batch = stack([jax.tree.map(lambda x: x / 2, (network, currents)), (network, currents)])
            runs = jax.vmap(
                lambda x, at=inputs: js.simulate(x[0], at, DURATION, current=x[1], max_spikes=256)
            )(batch)
            for spikes, of_layer in zip(runs.layers, trains, strict=True):
                assert_trains(spikes[1].to_trains(), of_layer, 2e-3)


@quick_for(holds)
def test_potentials_follow_the_equations(kind):
    (network, currents, inputs), (_, potentials) = case(kind), expected(kind)
    for layer, of_layer in enumerate(potentials[: len(network.layers)]):
        sampled = js.potential(network, inputs, TIMES, layer=layer, current=currents)
        np.testing.assert_allclose(sampled, of_layer, rtol=0, atol=1e-7)
    if network.readout is not None:
        readout = js.simulate(network, inputs, DURATION).readout
        np.testing.assert_allclose(readout.at(TIMES), potentials[-1], rtol=0, atol=1e-7)
        times = (np.arange(200_000) + 0.5) * DURATION / 200_000
        fine = np.asarray(readout.at(times))
        np.testing.assert_allclose(readout.max(), fine.max(1).clip(0), rtol=0, atol=3e-4)
        for decay in None, 20.0:
            mean = np.average(fine, 1, np.exp(-times / (decay or np.inf)))
            np.testing.assert_allclose(readout.mean(decay), mean, rtol=0, atol=1e-4)


def score(run, start=0.0):
    """Smooth in every spike time and in the readout."""
    spikes = [jnp.minimum(x.times + start, DURATION) for x in run.layers]
    total = sum((jnp.sin(x / 5) - jnp.sin(DURATION / 5)).sum() for x in spikes)
    return total + (0 if run.readout is None else run.readout.mean().sum() * run._duration)


def in_one_run(network, currents, inputs):
    run = js.simulate(network, inputs, DURATION, current=currents, max_spikes=64)
    return score(run), run


def assert_gradient(loss, arguments):
    """Along a random direction within each array, against a central difference."""
    leaves, structure = jax.tree.flatten(arguments)
    of_leaves = jax.jit(jax.value_and_grad(lambda x: loss(*jax.tree.unflatten(structure, x))))
    _, gradient = of_leaves(leaves)
    rng, moved = np.random.default_rng(0), 0
    for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(arguments)):
        # A delay or a refractory period of zero can move only one way.
        direction = rng.normal(size=leaf.shape) * np.isfinite(leaf) * (leaf != 0)
        above, below = (
            of_leaves([*leaves[:index], leaf + step * direction, *leaves[index + 1 :]])[0]
            for step in (1e-7, -1e-7)
        )
        slope, name = (above - below) / 2e-7, jax.tree_util.keystr(path)
        ours = (gradient[index] * direction).sum()
        np.testing.assert_allclose(ours, slope, rtol=2e-4, atol=2e-5, err_msg=name)
        moved += abs(slope) > 1e-3
    assert moved > len(leaves) / 3


@quick_for(loop_of_layers)
def test_the_gradient_by_every_array_is_the_finite_difference(kind):
    network, currents, inputs = case(kind)
    arguments = network, currents, js.Spikes.from_trains(inputs)
    assert_gradient(lambda *x: in_one_run(*x)[0], arguments)


@pytest.mark.slow
@every_kind
def test_the_gradient_of_the_potential_is_the_finite_difference(kind):
    def loss(network, currents, inputs):
        sample = partial(js.potential, network, inputs, TIMES, current=currents, max_spikes=64)
        total = sum(jnp.sin(sample(layer=x)).sum() for x in range(len(network.layers)))
        readout = in_one_run(network, currents, inputs)[1].readout
        return total + (
            0 if readout is None else jnp.sin(readout.at(TIMES)).sum() + readout.max().sum()
        )

    network, currents, inputs = case(kind)
    assert_gradient(loss, (network, currents, js.Spikes.from_trains(inputs)))


def in_pieces(network, currents, inputs):
    count = int(DURATION / PIECE)

    def cut(current):
        steps = int(PIECE / current.step)
        values = jnp.pad(current.values, [(0, count * steps - len(current.values)), (0, 0)])
        return js.Current(values.reshape(count, steps, -1), current.step)

    def go_on(state, piece):
        start, events, drive = piece
        run = js.simulate(network, events, PIECE, current=drive, state=state, max_spikes=32)
        return run.state, (score(run, start), run.layers)

    pieces = PIECE * np.arange(count), js.in_pieces(inputs, PIECE, count)
    drives = {index: cut(current) for index, current in currents.items()}
    _, (scores, layers) = jax.lax.scan(go_on, js.State.at_rest(network), (*pieces, drives))
    return scores.sum(), layers


@pytest.mark.slow
@every_kind
def test_pieces_give_the_spikes_and_the_gradient_of_one_run(kind):
    network, currents, inputs = case(kind)
    (ours, layers), (theirs, _) = (
        jax.jit(jax.grad(partial(run, inputs=inputs), (0, 1), has_aux=True))(network, currents)
        for run in (in_pieces, in_one_run)
    )
    for spikes, trains in zip(layers, expected(kind)[0], strict=True):
        times = np.hstack(list(spikes.times + PIECE * np.arange(len(spikes))[:, None, None]))
        assert_trains(js.Spikes(times).to_trains(), trains, 1e-7)
    for (path, x), y in zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-6, atol=1e-7, err_msg=jax.tree_util.keystr(path))


@quick_for(holds)
def test_a_saved_model_goes_on_from_its_state(kind, tmp_path):
    network, currents, inputs = case(kind)
    early = [x[x < 24] for x in inputs]
    state = js.simulate(
        network, early, 24.0, current=currents, state=js.State.at_rest(network)
    ).state
    js.Model(network, state=state).save(tmp_path / "model.npz")
    model = js.Model.load(tmp_path / "model.npz")
    assert jax.tree.all(
        jax.tree.map(np.array_equal, (model.network, model.state), (network, state))
    )
    late = [x[x >= 24] - 24 for x in inputs]
    drive = {i: js.Current(x.values[int(24 / x.step) :], x.step) for i, x in currents.items()}
    after = TIMES > 24
    for layer, of_layer in enumerate(expected(kind)[1][: len(network.layers)]):
        options = {"layer": layer, "current": drive, "state": model.state}
        sampled = js.potential(model.network, late, TIMES[after] - 24, **options)
        np.testing.assert_allclose(sampled, of_layer[:, after], rtol=0, atol=1e-7)
    if network.readout is not None:
        readout = js.simulate(model.network, late, 24.0, state=model.state).readout
        np.testing.assert_allclose(
            readout.at(TIMES[after] - 24), expected(kind)[1][-1][:, after], atol=1e-7
        )


@quick_for(convolutions, holds)
def test_every_array_trains_and_stays_valid(kind):
    network, _, inputs = case(kind)
    names = ["layers"] * bool(network.layers) + ["readout"] * bool(network.readout)
    optimizer = js.trainable({name: optax.sgd(50.0) for name in names})
    for sign in 1, -1:
        push = jax.tree.map(lambda x, sign=sign: sign * jnp.cos(x), network)
        updates, _ = jax.jit(optimizer.update)(push, optimizer.init(network), network)
        trained = optax.apply_updates(network, updates)
        status = js.simulate(trained, inputs, 0.0, throw=False).status
        assert js.Status(int(status)) == js.Status.OK
        for before, after in zip(network._parts, trained._parts):
            old, new = (jax.tree.leaves(x.weights)[0] for x in (before, after))
            np.testing.assert_allclose(new, old - 50 * sign * np.cos(old))


@pytest.mark.slow
@every_kind
def test_check_gradient_passes(kind):
    network, currents, inputs = case(kind)
    names = ["weights", "delays", "tau_mem"] + ["current"] * bool(currents)
    network = jax.tree.map(lambda x: jnp.where(x == 0, 0.01, x), network)
    check = js.check_gradient(
        network, inputs, DURATION, loss=score, current=currents, parameters=names
    )
    assert check.passed
    assert sum(abs(row.autodiff) > 1e-3 and not row.note for row in check.rows) >= 10


def test_a_stored_model_of_any_shape_still_opens():
    """It has every connectivity, a loop and a hold, and was saved with its state after 24 ms."""
    model = js.Model.load(Path(__file__).parent / "stored/model-v3-shapes.npz")
    inputs = [np.arange(channel, 48.0, 7.0) for channel in range(12)]
    trains, _ = integrate(model.network, inputs, DURATION)
    run = js.simulate(model.network, [x[x >= 24] - 24 for x in inputs], 24.0, state=model.state)
    assert_spikes(run, [[[t - 24 for t in x if t >= 24] for x in layer] for layer in trains])
