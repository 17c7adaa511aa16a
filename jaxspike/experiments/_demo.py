"""The demo: one learner recovers the weights of one witness neuron, through `learn`."""

from typing import TYPE_CHECKING

import numpy as np
import optax
from jaxtyping import Float

from .. import plot
from .._io.report import Report, new_figure
from .._model.network import Network
from .._model.spikes import Trains
from .._running.predict import predict
from .._training.online.capped_step import capped_step
from .._training.online.learn import learn
from .._training.result import LearningResult
from ._protocol import mape, poisson
from ._single_neuron import independent_pair

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.figure import Figure

_UPDATES = 20_000
_DURATION = 1e7  # ms; more than that many updates need
_SHOWN = 1500.0  # ms of new input, on which the figure shows the spikes


def demo(seed: int = 0, *, progress: bool = True) -> Report:
    """Trains a neuron with ten synapses on a witness's spikes alone, by the paper's rule.

    Args:
        seed: The seed of the two neurons and of their input.
        progress: Whether to show a progress bar.

    Returns:
        A report with the `numbers` and the `figure`, which `save` writes to a folder. Print it to
        see the weights before and after.

    Examples:
        >>> import jaxspike as js
        >>> numbers = js.experiments.demo(progress=False).numbers
        >>> bool(numbers["initial_mape"] > 0.2), bool(numbers["final_mape"] < 0.01)
        (True, True)
    """
    rng = np.random.default_rng(seed)
    witness, learner = independent_pair(rng)
    inputs = poisson(10, _DURATION, sinusoidal=True, seed=rng)
    history = [(0, mape(learner, witness))]

    def record(network: Network, updates: int) -> None:
        history.append((updates, mape(network, witness)))

    step = capped_step(0.02, schedule=optax.linear_schedule(1.0, 0.02, _UPDATES))
    # The learner comes to fire as often as the witness, and each spike of either is one update.
    spikes_per_ms = len(predict(witness, inputs, _DURATION / 100)[0]) / (_DURATION / 100)
    duration = min(_UPDATES / (2 * spikes_per_ms + 1e-9), _DURATION)
    desired = predict(witness, inputs, duration)
    result = learn(learner, inputs, desired, duration, step, callback=record, progress=progress)

    networks = {"witness": witness, "before": learner, "after": result.network}
    weights = {name: np.asarray(network.layers[0].weights[0]) for name, network in networks.items()}
    unseen = poisson(10, _SHOWN, sinusoidal=True, seed=rng)
    trains = [predict(networks[name], unseen)[0] for name in ("before", "witness", "after")]
    updates, errors = np.array(history).T

    numbers = {
        "seed": seed,
        "updates": result.updates,
        "initial_mape": errors[0],
        "final_mape": errors[-1],
        "weights": weights,
    }
    lines = ["synapse  witness   before    after"]
    for synapse, row in enumerate(zip(*weights.values())):
        lines.append(f"{synapse:7d}" + "".join(f"{weight:9.3f}" for weight in row))
    lines.append(f"MAPE {errors[0]:.1%} before, {errors[-1]:.2%} after {result.updates} updates")
    return Report("demo", numbers, "\n".join(lines), _figure(trains, result, updates, errors))


def _figure(
    trains: Trains,
    result: LearningResult,
    updates: Float[np.ndarray, " points"],
    errors: Float[np.ndarray, " points"],
) -> "Figure":
    """The three spike trains, over the curves of the loss and of the MAPE."""
    figure = new_figure(9, 5)
    axes = figure.subplot_mosaic([["raster", "raster"], ["loss", "mape"]], height_ratios=(2, 3))
    labels, colors = ["learner before", "witness", "learner after"], ["C1", "k", "C0"]
    plot.raster(trains, axes["raster"], labels=labels, colors=colors, window=(0, _SHOWN))
    axes["raster"].set_title("Spikes on input that the learner has not seen")
    plot.learning_curve(result, axes["loss"]).set_title("Error between the spike trains")
    axes["mape"].semilogy(updates, 100 * errors)
    axes["mape"].set(xlabel="updates", ylabel="MAPE (%)", title="Error of the weights")
    return figure
