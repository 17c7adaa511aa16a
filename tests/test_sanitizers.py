"""Both flavours of the LIF kernel under the sanitizers, against the window form.

The CUDA flavour runs on fibers of the CPU, so a missing barrier is a race that is reported.
"""

import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import stack, window_form
from shaped_networks import DURATION, KINDS, case
from test_forms import LONG, MEMORY, adaptive, cases, shared_taus, with_bias

import jaxspike as js
from jaxspike._engine.state import call
from jaxspike._engine.state.library import KERNEL

pytestmark = pytest.mark.slow

RUNNER = Path(__file__).parent / "kernel" / "run_request.cc"
FLAGS = "-std=c++20 -O1 -g1 -pthread -Wall -Wextra -Werror -fno-sanitize-recover=all"
FLAGS += " -Wno-unknown-pragmas"  # CUDA has its own


def build(folder, flags, kernel=KERNEL):
    program = folder / "run_request"
    command = ["c++", *FLAGS.split(), *flags.split(), f"-I{kernel}", RUNNER, "-o", program]
    subprocess.run(command, check=True)
    return program


@contextmanager
def kernel_run_by(*runner):
    """What is compiled within this calls a program on some threads, in place of the library.

    It yields a list of those two, which may be changed.
    """
    runner = list(runner)

    def on_host(numbers, results, *arguments):
        batch = arguments[0].shape[:-2]
        blanks = [np.full(batch + x.shape, -77, x.dtype) for x in results]
        with tempfile.TemporaryDirectory() as folder:
            numbers.tofile(Path(folder, "numbers"))
            paths = [Path(folder, str(x)) for x in range(len(arguments) + len(blanks))]
            for path, array in zip(paths, [*arguments, *blanks]):
                np.asarray(array).tofile(path)
            # ThreadSanitizer fails to start with the address randomisation of newer Linux kernels.
            command = ["setarch", "-R", runner[0], folder, str(runner[1])]
            done = subprocess.run(command, capture_output=True, text=True, timeout=600)
            assert done.returncode == 0, done.stderr[:3000]
            paths = paths[len(arguments) :]
            return [np.fromfile(path, x.dtype).reshape(x.shape) for path, x in zip(paths, blanks)]

    def run_kernel(numbers, results, *arguments):
        # A callback's thread would round 64-bit arrays to 32 bits, so they travel as pairs.
        def packed(*words):
            arrays = [np.asarray(x).view(y.dtype)[..., 0] for x, y in zip(words, types)]
            return [x[..., None].view(np.int32) for x in on_host(numbers, results, *arrays)]

        def as_words(x):
            return jax.lax.bitcast_convert_type(x, jnp.int32).reshape(*x.shape, x.itemsize // 4)

        types, shapes = jax.eval_shape(lambda x, y: (x, list(map(as_words, y))), arguments, results)
        words = jax.pure_callback(
            packed, shapes, *map(as_words, arguments), vmap_method="broadcast_all"
        )
        joined = (x if x.shape[-1] == 2 else x[..., 0] for x in words)
        return [jax.lax.bitcast_convert_type(x, y.dtype) for x, y in zip(joined, results)]

    jax.clear_caches()
    try:
        with mock.patch.object(call, "run_kernel", run_kernel):
            yield runner
    finally:
        jax.clear_caches()


def gradient(network, inputs):
    """Of a batch of three trials, by every array."""

    def loss(network, times):
        def of_trial(times):
            trial = js.Events(times, inputs.sources, inputs.channels)
            return js.simulate(network, trial, LONG, max_spikes=256).output.times

        fired = jnp.minimum(jax.vmap(of_trial)(times), LONG)
        return jnp.sin(fired / 7).sum(), fired

    times = jnp.stack([inputs.times, inputs.times / 2, jnp.full_like(inputs.times, jnp.inf)])
    return jax.grad(loss, (0, 1), has_aux=True)(network, times)


def rich(layer):
    return with_bias(adaptive(layer))


CASES = {
    shared_taus: [
        "one delay, seed 0",
        "no delay, tied arrivals, seed 0",
        "a delay on each synapse, seed 0",
        "one short delay, seed 0",
        "a spike as inhibition is forgotten",
        "a crowd of arrivals, many delays, 1 of them",
        "all neurons at once",
    ],
    rich: ["one delay, seed 1", "forgetting, refractory, seed 0"],
}


def results(change):
    """Of its `CASES`, as a batch of networks."""
    chosen = [cases()[name][0] for name in CASES[change]]
    networks = stack([js.Network([change(layer)], MEMORY) for layer, _, _ in chosen])
    return jax.device_get(jax.jit(jax.vmap(gradient))(networks, stack([x[1] for x in chosen])))


def of_any_shape(kind):
    """From a state to a state, so that the kernel gives its releases and takes their gradient."""
    network, currents, inputs = case(kind)

    def loss(network, currents, inputs):
        state = js.State.at_rest(network)
        run = js.simulate(network, inputs, DURATION, current=currents, state=state, max_spikes=64)
        fired = jnp.concatenate([jnp.minimum(x.times, DURATION) for x in run.layers])
        traces = jax.tree.leaves([past.traces for past in run.state._groups])
        return jnp.sin(fired / 7).sum() + sum(jnp.sin(x).sum() for x in traces), fired

    step = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    arguments = network, currents, js.Spikes.from_trains(inputs)
    return lambda: jax.tree.leaves(jax.device_get(step(*arguments)))


@cache
def expected(change):
    with window_form():
        return results(change)


RUNNERS = [
    ("-DEMULATED -fsanitize=thread", 64),
    ("-DEMULATED -fsanitize=address,undefined", 8),  # fewer than the neurons
    ("-fsanitize=thread", 3),
    ("-fsanitize=address,undefined", 3),
]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return cache(lambda flags: build(tmp_path_factory.mktemp("runner"), flags))


@pytest.mark.parametrize(("flags", "threads"), RUNNERS)
def test_the_kernel_is_clean_and_right(flags, threads, built, float64):
    program = built(flags)
    for change in CASES:
        with kernel_run_by(program, threads):
            found = results(change)
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected(change))), strict=True):
            largest = np.abs(theirs).reshape(len(theirs), -1).max(1)
            errors = np.abs(ours - theirs).reshape(len(theirs), -1).max(1)
            np.testing.assert_array_less(errors, 1e-5 * np.maximum(largest, 1e-3))


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_it_is_so_for_any_shape(kind, built, float64):
    """The window form cannot run these. test_any_shape.py checks the library's own results."""
    by_library = of_any_shape(kind)()
    with kernel_run_by() as runner:
        run = of_any_shape(kind)
        for flags, threads in RUNNERS:
            runner[:] = built(flags), threads
            for ours, theirs in zip(run(), by_library, strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8, err_msg=flags)


@pytest.mark.parametrize(
    ("name", "barrier"), [("backward.h", "        barrier();"), ("listing.h", "warp_barrier();")]
)
def test_a_missing_barrier_is_noticed(name, barrier, tmp_path, float64):
    for source in KERNEL.glob("*.[hc]*"):
        (tmp_path / source.name).write_text(source.read_text())
    text = (KERNEL / name).read_text()
    assert barrier in text
    (tmp_path / name).write_text(text.replace(barrier, ""))
    program = build(tmp_path, "-DEMULATED -fsanitize=thread", tmp_path)
    (layer, inputs, _), _ = cases()["one delay, seed 0"]
    run = partial(jax.jit(gradient), js.Network([layer], MEMORY), inputs)
    with kernel_run_by(program, 64), pytest.raises(Exception, match="data race"):
        jax.block_until_ready(run())
