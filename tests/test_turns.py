"""The serial steps of a GPU's program. They are counts, so a test can hold them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import accelerator, assert_close, mixed_network, spikes, stack
from jax import lax

import jaxspike as js
from jaxspike._bench import table, workloads
from jaxspike._xla.fused import fused_map
from jaxspike._xla.turns import loop_turns


def test_nested_loops_pay_for_their_slowest_instance_at_each_level():
    def count_down(outer, inner):
        def turn(carry):
            return carry[0] - 1, carry[1] + lax.while_loop(lambda x: x < inner, lambda x: x + 1, 0)

        return lax.fori_loop(0, 7, lambda _, x: x + 1, lax.while_loop(is_left, turn, (outer, 0))[1])

    def is_left(carry):
        return carry[0] > 0

    results, turns = loop_turns(
        lambda *x: fused_map(lambda pair: count_down(*pair), x),
        jnp.array([3, 1]),
        jnp.array([2, 5]),
    )
    assert (list(results), turns) == ([13, 12], 3 * (1 + 5) + 7)


@pytest.mark.slow
def test_the_papers_pairs_take_few_turns():
    an_update, a_ms = table.turns(workloads.Batch.draw(64))
    assert 1 < an_update < 15
    assert 0.05 < a_ms < 0.7


@pytest.mark.slow
def test_a_larger_batch_takes_hardly_more_turns():
    batch = workloads.Batch.draw(1024, seed=1)
    few = table.turns(jax.tree.map(lambda x: x[:64], batch))
    assert (np.divide(table.turns(batch), few) < 1.5).all()


@pytest.mark.slow
def test_the_count_is_that_of_the_program_lowered_for_cuda(cuda_loop_turns):
    batch = workloads.Batch.draw(8)
    for work in lambda x: workloads.online_step(x).network, workloads.gradient:
        _, expected = cuda_loop_turns(work, batch)
        assert loop_turns(work, batch)[1] == pytest.approx(expected, rel=0.05)


def deep():
    hidden, output = mixed_network(0, (4, 3, 2), memory=60.0).layers
    output = js.Layer(np.abs(output.weights), recurrent=js.Synapses([[0.0, 1.0], [-2.0, 0.5]], 1.5))
    return js.Network([hidden, output], 60.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "rate"),
    [
        ({}, 40.0),
        ({"supervise": [(0, 1), (1, 0)], "max_updates": 60}, 40.0),
        ({"train": ["weights", "delays", "tau", "threshold"]}, 40.0),
        ({}, 900.0),  # more spikes act than one chunk holds
    ],
)
def test_an_accelerator_learns_as_a_cpu_does(options, rate, float64):
    """The logs fill several times, and at other times in each instance."""
    rule, network = js.OnlineRule(js.capped_step(0.02), **options), deep()
    inputs = stack([spikes(x, 4, 900.0, rate / (1 + x), 1024) for x in range(3)])
    desired = spikes(9, 2, 900.0, 30.0, 64)

    def learnt():
        def of_one(inputs):
            state = rule.init(network, max_inputs=512, max_recent=24)
            return rule.step(state, inputs, desired, 900.0)

        return jax.jit(jax.vmap(of_one))(inputs)

    expected = learnt()
    with accelerator():
        state = learnt()
    assert not state.status.any()
    assert (state.updates == expected.updates).all() and (state.updates > 40).all()
    for ours, theirs, start in zip(
        *(jax.tree.leaves(x) for x in (state.network, expected.network, network))
    ):
        if (theirs != start).any():
            assert_close(ours - start, theirs - start, 1e-6)
