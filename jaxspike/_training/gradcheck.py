"""Puts autodiff, the analytic rule and finite differences side by side."""

import dataclasses
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from .. import analytic
from .._common.checks import power_of_two, require_count, require_positive
from .._common.times import one_time
from .._model.network import Network, cast
from .._model.spikes import Inputs, Spikes, as_trains
from .._model.status import Status, is_failure
from .._model.usable import usable
from .._running.run import Run
from .._running.simulate import simulate
from ..losses import impact_error
from .differences import refined
from .trainable import names_in, paths_in


class GradientRow(NamedTuple):
    """The derivative of the loss by one parameter."""

    parameter: str
    autodiff: float
    analytic: float | None  # None where the paper gives no rule
    finite: float
    note: str  # why the finite difference does not count, if it does not


@dataclasses.dataclass(frozen=True)
class GradientCheck:
    """The result of `check_gradient`. Print it for the table.

    Attributes:
        rows: One a parameter: its name, `autodiff`, `analytic`, `finite` and a `note`.
        analytic_error: The largest gap to autodiff, as a share of the largest entry.
        finite_error: Likewise, over the rows without a note.
        passed: Whether a gradient was compared, and both gaps are within the tolerance.
    """

    rows: tuple[GradientRow, ...]
    analytic_error: float | None
    finite_error: float | None
    passed: bool

    def __repr__(self) -> str:
        def show(value: float | None, style: str) -> str:
            return "-" if value is None else format(value, style)

        width = max(len(row.parameter) for row in self.rows)
        lines = [f"{'parameter':{width}} {'autodiff':>16} {'analytic':>16} {'finite diff.':>16}"]
        for name, *values, note in self.rows:
            numbers = " ".join(f"{show(value, '.8e'):>16}" for value in values)
            lines.append(f"{name:{width}} {numbers}  {note}".rstrip())
        if not any(row.autodiff for row in self.rows):
            lines.append("every derivative is zero: no spike that the loss sees depends on these")
        lines.append(
            f"{'passed' if self.passed else 'FAILED'}: autodiff differs from the analytic rule by "
            f"{show(self.analytic_error, '.1e')} and from finite differences by "
            f"{show(self.finite_error, '.1e')} of the largest entry"
        )
        return "\n".join(lines)


def check_gradient(
    network: Network,
    inputs: Inputs,
    duration: float,
    desired: Spikes | Iterable[ArrayLike] | None = None,
    *,
    loss: Callable[[Run], Array] | None = None,
    parameters: Iterable[str] = ("weights", "delays"),
    max_rows: int = 40,
    step: float = 1e-6,
    tolerance: float = 1e-5,
    seed: int = 0,
) -> GradientCheck:
    """Checks the gradient of a loss in three ways, in float64 whatever the precision in use.

    A finite difference across the creation or removal of a spike measures a jump, not a slope.
    Its row says so, and does not count.

    Args:
        network: The network.
        inputs: One train an input channel, in ms.
        duration: The time at which the trial ends, in ms.
        desired: Trains for the paper's error at `duration`. Give this or `loss`.
        loss: Your own `loss(run)`. The analytic column then starts from its derivative by the
            spike times, and carries that through the network by hand.
        parameters: Names of the arrays to check, as for `trainable`.
        max_rows: Of more parameters than this, a random sample is checked.
        step: The perturbation for central differences. Where one misses the tolerance, longer and
            shorter steps are tried, and those that agree best with each other count.
        tolerance: The largest gap that passes, as a share of the largest entry.
        seed: For the sample.
    """
    if (desired is None) == (loss is None):
        raise ValueError("give either desired or loss")
    step, trains = require_positive(step, "step"), as_trains(inputs, "inputs")
    duration = one_time(duration, "duration")
    with jax.enable_x64():
        spikes = Spikes.from_trains(trains)
        network = cast(usable(network, len(trains)), jnp.float64)
        base = simulate(network, spikes, duration)
        room = power_of_two(2 * max(int(layer.counts.max()) for layer in base.layers) + 16)
        flat, rebuild = ravel_pytree(network)
        wanted = None if desired is None else Spikes.from_trains(as_trains(desired, "desired"))
        score = loss or (lambda run: impact_error(run.output, wanted, duration))  # type: ignore[arg-type]

        @jax.jit
        def evaluate(values: Array) -> tuple[Array, Run]:
            run = simulate(rebuild(values), spikes, duration, max_spikes=room, throw=False)
            return score(run), run

        autodiff, base = jax.grad(evaluate, has_aux=True)(flat)
        by_hand = _by_hand(network, spikes, duration, wanted, score, base)

        def difference(index: int, step: float) -> tuple[float, str]:
            (above, later), (below, earlier) = (
                evaluate(flat.at[index].add(x)) for x in (step, -step)
            )
            return float(above - below) / (2 * step), _note(base, later, earlier)

        rows, chosen = [], _sample(network, parameters, max_rows, seed)
        allowed = tolerance * max(abs(float(autodiff[index])) for index, _ in chosen)
        for index, name in chosen:
            finite, note = difference(index, step)
            if not note and abs(finite - autodiff[index]) > allowed / 2:
                settles = max(allowed, abs(finite - float(autodiff[index])) / 10)
                finite, note = refined(partial(difference, index), step, settles)
            known = None if np.isnan(by_hand[index]) else float(by_hand[index])
            rows.append(GradientRow(name, float(autodiff[index]), known, finite, note))
    return _judge(tuple(rows), tolerance)


def _by_hand(
    network: Network, inputs: Spikes, now: float, desired: Spikes | None, loss: Any, run: Run
) -> np.ndarray:
    """The analytic gradient, flat, with NaN where there is no rule."""
    gradient: Any = jax.tree.map(lambda _: None, network)
    if analytic._has_rule(network) and desired is not None:
        gradient = analytic.gradient(network, inputs, desired, now)
    elif analytic._has_rule(network):
        by_spikes = jax.grad(lambda layers: loss(_with_spikes(run, layers)))(run.layers)
        fired = [layer.to_trains() for layer in run.layers]
        by_times = [
            [np.array(row[: len(train)]) for row, train in zip(np.asarray(by.times), trains)]
            for by, trains in zip(by_spikes, fired)
        ]
        gradient = analytic._backpropagate(network, inputs.to_trains(), fired, by_times)
    filled = jax.tree.map(lambda x, g: x * np.nan if g is None else g, network, gradient)
    return np.asarray(ravel_pytree(filled)[0])


def _with_spikes(run: Run, layers: tuple[Spikes, ...]) -> Run:
    readout = run.readout and eqx.tree_at(lambda x: x._spikes, run.readout, layers[-1])
    return Run(layers, run.status, readout)


def _sample(
    network: Network, wanted: Iterable[str], count: int, seed: int
) -> list[tuple[int, str]]:
    """Places in the flat vector of parameters, with their names."""
    leaves = jax.tree.leaves_with_path(network)
    names, matched = paths_in(network), names_in(network, wanted)
    sizes = np.array([leaf.size for _, leaf in leaves])
    owner = np.repeat(np.arange(len(leaves)), sizes)
    places = np.flatnonzero(np.array([name is not None for name in matched])[owner])
    chosen = np.random.default_rng(seed).permutation(places)[: require_count(count, "max_rows")]

    def name_of(place: int) -> str:
        leaf = owner[place]
        index = np.unravel_index(place - sizes[:leaf].sum(), leaves[leaf][1].shape)
        return names[leaf] + (str([int(i) for i in index]) if index else "")

    return [(place, name_of(place)) for place in sorted(chosen.tolist())]


def _note(base: Run, *perturbed: Run) -> str:
    for run in perturbed:
        if is_failure(run.status):
            return f"the perturbed run failed: {Status(int(run.status)).message}"
    for index, layer in enumerate(base.layers):
        times = np.array([run.layers[index].times for run in (base, *perturbed)])
        changes = np.isfinite(times[1:]).sum(-1) - np.asarray(layer.counts)
        if changes.any():
            change = "created" if changes[changes != 0][0] > 0 else "removed"
            return f"the perturbation {change} a spike in layer {index}"
        forward, backward = times[1:, np.isfinite(times[0])] - times[0, np.isfinite(times[0])]
        if (np.abs(forward + backward) > 0.5 * np.abs(forward - backward) + 1e-8).any():
            return f"the perturbation removed a spike and created another in layer {index}"
    return ""


def _judge(rows: tuple[GradientRow, ...], tolerance: float) -> GradientCheck:
    largest = np.abs([row.autodiff for row in rows]).max()

    def gap(differences: list[float]) -> float | None:
        return float(np.abs(differences).max() / (largest or 1)) if differences else None

    errors = (
        gap([row.autodiff - row.analytic for row in rows if row.analytic is not None]),
        gap([row.autodiff - row.finite for row in rows if not row.note]),
    )
    compared = [error for error in errors if error is not None]
    passed = bool(largest > 0 and compared and all(error <= tolerance for error in compared))
    return GradientCheck(rows, *errors, passed)
