"""Puts autodiff, the analytic rule and finite differences side by side.

The network's arrays are flattened into one vector, and a parameter is an index into it.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float
from numpy.typing import ArrayLike

from .. import analytic
from .._common.checks import power_of_two, require_count, require_positive
from .._common.times import finite_time
from .._common.types import Scalar
from .._model.checked_network import checked_network
from .._model.current import Current
from .._model.network import Network, cast_network
from .._model.spikes import Inputs, Spikes, as_trains
from .._model.status import Status
from .._running.run import Run
from .._running.simulate import simulate
from .._xla.arrays import cast_floats
from ..losses import impact_error
from .differences import Difference, refined
from .gradient_table import GradientCheck, GradientRow, judge
from .trainable import are_named, paths_in


def check_gradient(
    network: Network,
    inputs: Inputs | None,
    duration: float,
    desired: Spikes | Iterable[ArrayLike] | None = None,
    *,
    loss: Callable[[Run], Scalar] | None = None,
    current: Current | Mapping[int, Current] | None = None,
    parameters: Iterable[str] | None = None,
    max_rows: int = 40,
    step: float = 1e-6,
    tolerance: float = 1e-5,
    seed: int = 0,
) -> GradientCheck:
    """Checks the gradient of a loss in three ways, in float64 whatever the precision in use.

    The three are `jax.grad`, the paper's equations as `analytic` writes them out, and for each
    parameter `θ` the central difference

        (loss(θ + step) − loss(θ − step)) / (2 · step)

    A finite difference across the creation or removal of a spike measures a jump, not a slope.
    Its row says so, and does not count.

    Args:
        network: The network.
        inputs: One train an input channel, in ms.
        duration: The time at which the trial ends, in ms.
        desired: Trains for the paper's error at `duration`. Give this or `loss`.
        loss: Your own `loss(run)`. The analytic column then starts from its derivative by the
            spike times, and carries that through the network by hand.
        current: As for `simulate`.
        parameters: Names of the arrays to check, as for `trainable`; `"current"` is one. By default
            the weights, and any delays and currents.
        max_rows: Of more parameters than this, a random sample is checked.
        step: The perturbation for central differences. Where one misses the tolerance, longer and
            shorter steps are tried, and those that agree best with each other count.
        tolerance: The largest gap that passes, as a share of the largest entry.
        seed: The seed of that random sample.

    Returns:
        A table with one of its `rows` for each parameter, and whether the check `passed`. Print it
        to see both.

    Examples:
        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[9.0]])])
        >>> check = js.check_gradient(network, [[0.0]], 5.0, desired=[[3.0]])
        >>> check.passed
        True
        >>> for row in check.rows:
        ...     print(row.parameter, f"{row.autodiff:.3f} {row.analytic:.3f} {row.finite:.3f}")
        layers[0].weights[0, 0] 0.005 0.005 0.005
        layers[0].delays[0, 0] -0.031 -0.031 -0.031
    """
    if (desired is None) == (loss is None):
        raise ValueError("give either desired or loss")
    step = require_positive(step, "step")
    trains = as_trains(
        [[]] * checked_network(network)._channels if inputs is None else inputs, "inputs"
    )
    duration = finite_time(duration, "duration")
    with jax.enable_x64():
        spikes = Spikes.from_trains(trains)
        network = cast_network(checked_network(network, len(trains)), jnp.float64)
        current = cast_floats(current, jnp.float64)
        max_spikes = _ample_capacity(simulate(network, spikes, duration, current=current))
        values, unflatten = ravel_pytree((network, current))
        target = None if desired is None else Spikes.from_trains(as_trains(desired, "desired"))

        def loss_of(run: Run) -> Scalar:
            if loss is not None:
                return loss(run)
            assert target is not None
            return impact_error(run.output, target, duration)

        @jax.jit
        def evaluate(values: Float[Array, " parameters"]) -> tuple[Scalar, Run]:
            changed, drive = unflatten(values)
            run = simulate(
                changed, spikes, duration, current=drive, max_spikes=max_spikes, throw=False
            )
            return loss_of(run), run

        autodiff, unperturbed = jax.grad(evaluate, has_aux=True)(values)
        by_hand = _analytic_gradient(network, spikes, duration, target, loss_of, unperturbed)

        def difference(index: int, step: float) -> Difference:
            loss_above, run_above = evaluate(values.at[index].add(step))
            loss_below, run_below = evaluate(values.at[index].add(-step))
            slope = float(loss_above - loss_below) / (2 * step)
            return Difference(slope, _discontinuity(unperturbed, run_above, run_below))

        names = _sample_parameters(network, current, parameters, max_rows, seed)
        allowed_gap = tolerance * max(abs(float(autodiff[index])) for index in names)
        rows = []
        for index, name in names.items():
            derivative = float(autodiff[index])
            finite = _finite_difference(partial(difference, index), step, derivative, allowed_gap)
            has_rule = index < len(by_hand) and not np.isnan(by_hand[index])
            by_rule = float(by_hand[index]) if has_rule else None
            rows.append(GradientRow(name, derivative, by_rule, finite.slope, finite.note))
    return judge(tuple(rows), tolerance)


def _ample_capacity(run: Run) -> int:
    """A `max_spikes` that still holds this run's spikes if a perturbation adds many."""
    return power_of_two(2 * max((int(layer.counts.max()) for layer in run.layers), default=0) + 16)


def _finite_difference(
    difference_for: Callable[[float], Difference], step: float, autodiff: float, allowed_gap: float
) -> Difference:
    """The central difference at `step`, or a refined one if that is far from `autodiff`."""
    first = difference_for(step)
    gap = abs(first.slope - autodiff)
    if not first.note and gap > allowed_gap / 2:
        # Steps that agree to a tenth of the gap are enough to show that autodiff is wrong.
        return refined(difference_for, step, accuracy=max(allowed_gap, gap / 10))
    return first


def _discontinuity(unperturbed: Run, above: Run, below: Run) -> str:
    """Why the difference between two perturbed runs is no slope; empty if it is one."""
    for run in above, below:
        if run.status != Status.OK:
            return f"the perturbed run failed: {Status(int(run.status)).message}"
    for index, layer in enumerate(unperturbed.layers):
        times = np.asarray(layer.times)
        perturbed = np.array([above.layers[index].times, below.layers[index].times])
        changes = np.isfinite(perturbed).sum(-1) - np.asarray(layer.counts)
        if changes.any():
            change = "created" if changes[changes != 0][0] > 0 else "removed"
            return f"the perturbation {change} a spike in layer {index}"
        # A spike that moves smoothly goes about as far one way in one run as back in the other.
        is_spike = np.isfinite(times)
        forward, backward = perturbed[:, is_spike] - times[is_spike]
        if (np.abs(forward + backward) > 0.5 * np.abs(forward - backward) + 1e-8).any():
            return f"the perturbation removed a spike and created another in layer {index}"
    return ""


def _analytic_gradient(
    network: Network,
    inputs: Spikes,
    now: float,
    desired: Spikes | None,
    loss: Callable[[Run], Scalar],
    run: Run,
) -> Float[np.ndarray, " parameters"]:
    """The gradient by the paper's equations, flat, with NaN where they give no rule."""
    if not analytic._has_rule(network):
        gradient = jax.tree.map(lambda _: None, network)
    elif desired is not None:
        gradient = analytic.gradient(network, inputs, desired, now)
    else:
        by_spikes = jax.grad(lambda layers: loss(_with_spikes(run, layers)))(run.layers)
        fired = [layer.to_trains() for layer in run.layers]
        without_padding = [
            [np.array(row[: len(train)]) for row, train in zip(np.asarray(by_layer.times), trains)]
            for by_layer, trains in zip(by_spikes, fired)
        ]
        gradient = analytic._backpropagate(network, inputs.to_trains(), fired, without_padding)
    filled = jax.tree.map(
        lambda array, by_array: array * np.nan if by_array is None else by_array, network, gradient
    )
    flat, _ = ravel_pytree(filled)
    return np.asarray(flat)


def _with_spikes(run: Run, layers: tuple[Spikes, ...]) -> Run:
    """The same run with other spikes, which its readout then reads too."""
    readout = run.readout and eqx.tree_at(lambda part: part._spikes, run.readout, layers[-1:])
    return Run(layers, run.status, readout)


class _Checked(NamedTuple):
    """The arrays under the paths by which users know them."""

    layers: object
    readout: object
    current: object


def _sample_parameters(
    network: Network, current: object, array_names: Iterable[str] | None, count: int, seed: int
) -> dict[int, str]:
    """Up to `count` parameters of the arrays named: each one's index, and its name in the table."""
    tree = _Checked(network.layers, network.readout, current)
    arrays, paths = jax.tree.leaves(tree), paths_in(tree)
    if array_names is None:
        words = re.findall(r"\w+", " ".join(paths))
        array_names = [x for x in ("weights", "delays", "current") if x in words]
    is_named = np.array(are_named(tree, array_names))
    sizes = np.array([array.size for array in arrays])
    array_of = np.repeat(np.arange(len(arrays)), sizes)
    candidates = np.flatnonzero(is_named[array_of])
    sample = np.random.default_rng(seed).permutation(candidates)[: require_count(count, "max_rows")]

    def name_of(index: int) -> str:
        array = array_of[index]
        entry = np.unravel_index(index - sizes[:array].sum(), arrays[array].shape)
        return paths[array] + (str([int(i) for i in entry]) if entry else "")

    return {index: name_of(index) for index in sorted(sample.tolist())}
