"""`trainable` among optax's wrappers, and in pytrees that hold more than a network."""

import tomllib
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from packaging.requirements import Requirement

import jaxspike as js

LAYER = js.Layer.lif([[2.0, 3.0]], delays=[0.5, 0.5], mask=[[1, 0]], max_delay=2.0)
NETWORK = js.Network([LAYER])
SGD = optax.sgd(1.0)


def both(**options):
    return js.trainable({"weights": optax.sgd(0.25), "delays": optax.sgd(10.0)}, **options)


def descend(optimizer, params, steps=1, slope=1.0, compile=jax.jit):
    """Steps down a gradient that is the same for every entry."""

    @compile
    def step(params, state):
        gradient = jax.tree.map(lambda x: jnp.full_like(x, slope), params)
        updates, state = optimizer.update(updates=gradient, state=state, params=params)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    for _ in range(steps):
        params, state = step(params, state)
    return params


def assert_one_step(layer):
    np.testing.assert_allclose(layer.weights, [[1.75, 0]])
    np.testing.assert_allclose(layer.delays, 0.001, rtol=1e-3)
    assert layer.threshold == 1 and layer.psp.tau_mem == 10


@pytest.mark.parametrize(
    ("wrap", "steps"),
    [
        (lambda x: x, 1),
        (lambda x: optax.MultiSteps(x, 3), 5),
        (lambda x: optax.apply_if_finite(x, 3), 1),
        (lambda x: optax.chain(optax.clip(1.0), x), 1),
        (lambda x: optax.named_chain(("clip", optax.clip(1.0)), ("train", x)), 1),
        (lambda x: optax.inject_hyperparams(lambda rate: x)(1.0), 1),
        (lambda x: optax.masked(x, True), 1),
    ],
)
def test_wrappers_take_it_like_any_optimiser(wrap, steps):
    assert_one_step(descend(wrap(both()), NETWORK, steps).layers[0])


def test_other_arrays_are_named_alike_and_have_no_bounds():
    class Head(eqx.Module):
        weights: jax.Array
        delays: jax.Array

    head = Head(jnp.array([0.5]), jnp.array([0.5]))
    params = {"snn": NETWORK, "spare": [LAYER], "head": head, "frozen": jnp.array(-1.0)}
    names = {"head": SGD, "weights": optax.sgd(0.25), "snn.layers[0].delays": SGD, "delays": SGD}
    stepped = descend(js.trainable(names, keep_sign=True), params)
    assert_one_step(stepped["snn"].layers[0])
    assert_one_step(stepped["spare"][0])
    assert (stepped["head"].weights, stepped["head"].delays, stepped["frozen"]) == (-0.5, -0.5, -1)


def test_a_partition_may_give_it_the_whole_network():
    optimizer = optax.partition({"snn": both(), "head": SGD}, {"snn": "snn", "head": "head"})
    stepped = descend(optimizer, {"snn": NETWORK, "head": {"kernel": jnp.zeros(2)}})
    assert_one_step(stepped["snn"].layers[0])
    assert stepped["head"]["kernel"].tolist() == [-1, -1]


def partition_by(name, optimizer, others):
    def labels(network):
        return jax.tree.map_with_path(lambda path, _: str(path[-1].name == name), network)

    return optax.partition({"True": optimizer, "False": others}, labels)


@pytest.mark.parametrize(
    ("name", "slope", "expected"),
    [("delays", 9.0, [0.001] * 2), ("delays", -9.0, [2, 2]), ("threshold", 9.0, [0.001])],
)
def test_a_partition_may_give_it_some_arrays(name, slope, expected):
    optimizer = partition_by(name, js.trainable({name: SGD}), optax.set_to_zero())
    (layer,) = descend(optimizer, NETWORK, slope=slope).layers
    np.testing.assert_allclose(getattr(layer, name).ravel(), expected, rtol=1e-3)
    assert layer.weights.tolist() == [[2, 0]]


@pytest.mark.parametrize("compile", [jax.jit, lambda x: x], ids=["jit", "eager"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.chain(both(), optax.ema(0.9)),
        lambda: optax.chain(optax.chain(optax.clip(1.0), both()), optax.scale(2.0)),
        lambda: optax.chain(optax.MultiSteps(both(), 2), optax.trace(0.9)),
        lambda: optax.named_chain(("train", both()), ("average", optax.ema(0.9))),
        lambda: optax.chain(js.trainable({"weights": SGD}, keep_sign=True), optax.ema(0.9)),
    ],
)
def test_a_later_link_that_could_step_over_a_bound_is_refused(make, compile):
    with pytest.raises(ValueError, match=r"last in optax.chain.*layers\[0\].*inside it"):
        descend(make(), NETWORK, compile=compile)


def test_a_later_link_is_free_inside_it_or_without_bounds():
    inside = js.trainable({"delays": optax.chain(SGD, optax.ema(0.9))})
    np.testing.assert_allclose(descend(inside, NETWORK, 5).layers[0].delays, 0.001, rtol=1e-3)
    unbounded = optax.chain(js.trainable({"weights": SGD}), optax.scale(3.0))
    assert descend(unbounded, NETWORK).layers[0].weights.tolist() == [[-1, 0]]


@pytest.mark.parametrize(
    ("names", "delay", "expected"),
    [
        ({"weights": optax.lbfgs()}, 1.5, (1.5, 0.5)),
        ({"delays": optax.lbfgs()}, -1.0, (2.0, 0.001)),
        ({"weights": optax.lbfgs(), "delays": optax.sgd(0.5)}, 1.5, (1.5, 1.5)),
    ],
)
def test_the_value_and_gradient_from_the_state_are_those_of_the_network(names, delay, expected):
    def loss(network, weight):
        (layer,) = network.layers
        return (layer.weights[0, 0] - weight) ** 2 + (layer.delays[0, 0] - delay) ** 2

    @jax.jit
    def step(network, state):
        value, gradient = optax.value_and_grad_from_state(loss)(network, 1.5, state=state)
        extra = {"value": value, "grad": gradient, "value_fn": loss, "weight": 1.5}
        updates, state = optimizer.update(gradient, state, network, **extra)
        return optax.apply_updates(network, updates), state, value, gradient

    network, optimizer = NETWORK, js.trainable(names)
    state = optimizer.init(network)
    for _ in range(4):
        true_value, true_gradient = jax.value_and_grad(loss)(network, 1.5)
        network, state, value, gradient = step(network, state)
        assert value == pytest.approx(float(true_value), abs=1e-6)
        for name in names:
            ours, true = (getattr(x.layers[0], name) for x in (gradient, true_gradient))
            np.testing.assert_allclose(ours, true, atol=1e-6)
    (layer,) = network.layers
    np.testing.assert_allclose([layer.weights[0, 0], layer.delays[0, 0]], expected, rtol=1e-3)


@pytest.mark.parametrize("compile", [jax.jit, lambda x: x], ids=["jit", "eager"])
@pytest.mark.parametrize(
    ("optimizer", "gradient", "expected"),
    [
        (optax.clip_by_global_norm(1.0), [3e20, -4e20, 1], [0.6, -0.8, 0]),
        (optax.clip_by_global_norm(1.0), [1e38] * 10_000, [0.01] * 10_000),
        (optax.clip_by_global_norm(1.0), [-np.inf, 1], [-1, 0]),
        (optax.clip(1.0), [np.inf, 0.5], [1, 0.5]),
        (optax.scale_by_adam(), [1e25, -np.inf, 1], [1, -1, 1]),
        (optax.chain(optax.zero_nans(), optax.clip(1.0)), [np.nan, 1e30], [0, 1]),
        (optax.apply_if_finite(optax.identity(), 3), [np.inf, 1], [0, 0]),
    ],
)
def test_a_huge_gradient_gives_a_step_in_its_direction(optimizer, gradient, expected, compile):
    network = js.Network([js.Layer(np.zeros((1, len(gradient))))])
    optimizer = js.trainable({"weights": optimizer})
    gradient = eqx.tree_at(lambda x: x.layers[0].weights, network, jnp.array([gradient]))
    step, _ = compile(optimizer.update)(gradient, optimizer.init(network), network)
    np.testing.assert_allclose(step.layers[0].weights[0], expected, atol=1e-4)


def learnt(optimizer, **options):
    network, inputs = js.Network([js.Layer([[9.0]])]), [np.arange(0.0, 1000.0, 200.0)]
    return js.learn(network, inputs, [inputs[0] + 4], optimizer=optimizer, **options).network


@pytest.mark.slow
def test_the_online_rule_finds_the_names_within_a_wrapper():
    clip, names = optax.clip(0.1), {"weights": SGD, "delays": SGD}
    expected = learnt(js.trainable({name: optax.chain(clip, x) for name, x in names.items()}))
    assert expected.layers[0].delays > 0.5 and expected.layers[0].weights < 9
    chained = optax.chain(clip, js.trainable(names))
    for optimizer in (chained, optax.MultiSteps(chained, 1)):
        assert eqx.tree_equal(learnt(optimizer), expected, rtol=1e-6)


def test_the_online_rule_asks_for_names_that_it_cannot_know():
    with pytest.raises(ValueError, match="name the arrays to train"):
        learnt(partition_by("delays", js.trainable({"delays": SGD}), SGD))
    with pytest.raises(ValueError, match=r"no array 'weight'; it has .*weights"):
        learnt(optax.chain(optax.clip(1.0), js.trainable({"weight": SGD})))


def test_the_release_of_optax_that_cannot_be_imported_is_excluded():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    (versions,) = (
        x.specifier for x in map(Requirement, project["dependencies"]) if x.name == "optax"
    )
    assert list(versions.filter(["0.2.6", "0.2.7", "0.2.8"])) == ["0.2.6", "0.2.8"]


def test_training_a_single_delay_is_pointed_out():
    optimizer = js.trainable({"delays": SGD})
    with pytest.warns(UserWarning, match="one number for all its synapses"):
        optimizer.init(js.Network([js.Layer.lif([[2.0, 3.0]])]))
    with warnings.catch_warnings(action="error"):
        optimizer.init(js.Network([js.Layer.lif([[2.0, 3.0]], share_delays="all")]))
        optimizer.init(NETWORK)
