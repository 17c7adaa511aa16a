"""One learner recovers the weights of one witness neuron."""

import numpy as np
import optax

from .. import plot
from .._io.report import Report, new_figure
from .._model.network import Network
from .._running.predict import predict
from .._training.online.learn import learn
from .._training.online.steps import capped_step
from ._protocol import mape, poisson
from ._single_neuron import independent_pair

_UPDATES = 20_000
_DURATION = 1e7  # ms; more than that many updates need


def demo(seed: int = 0, *, progress: bool = True) -> Report:
    """Trains a neuron with ten synapses on a witness's spikes alone, by the paper's rule."""
    rng = np.random.default_rng(seed)
    target, learner = independent_pair(rng)
    inputs = poisson(10, _DURATION, sinusoidal=True, seed=rng)
    history = [(0, mape(learner, target))]

    def watch(network: Network, updates: int) -> None:
        history.append((updates, mape(network, target)))

    step = capped_step(0.02, schedule=optax.linear_schedule(1.0, 0.02, _UPDATES))
    # The learner comes to fire as often as the witness, and each spike of either is one update.
    rate = len(predict(target, inputs, _DURATION / 100)[0]) / (_DURATION / 100)
    duration = min(_UPDATES / (2 * rate + 1e-9), _DURATION)
    desired = predict(target, inputs, duration)
    result = learn(learner, inputs, desired, duration, step, callback=watch, progress=progress)

    networks = {"witness": target, "before": learner, "after": result.network}
    weights = {name: np.asarray(net.layers[0].weights[0]) for name, net in networks.items()}
    unseen = poisson(10, 1500.0, sinusoidal=True, seed=rng)
    trains = [predict(networks[name], unseen)[0] for name in ("before", "witness", "after")]

    figure = new_figure(9, 5)
    axes = figure.subplot_mosaic("RR;LM", height_ratios=(2, 3))
    labels, colors = ["learner before", "witness", "learner after"], ["C1", "k", "C0"]
    plot.raster(trains, axes["R"], labels=labels, colors=colors, window=(0, 1500))
    axes["R"].set_title("Spikes on input that the learner has not seen")
    plot.learning_curve(result, axes["L"]).set_title("Error between the spike trains")
    updates, errors = np.array(history).T
    axes["M"].semilogy(updates, 100 * errors)
    axes["M"].set(xlabel="updates", ylabel="MAPE (%)", title="Error of the weights")

    numbers = {"seed": seed, "updates": result.updates, "initial_mape": errors[0]}
    numbers |= {"final_mape": errors[-1], "weights": weights}
    lines = ["synapse  witness   before    after"]
    for index, row in enumerate(zip(*weights.values())):
        lines.append(f"{index:7d}" + "".join(f"{weight:9.3f}" for weight in row))
    lines.append(f"MAPE {errors[0]:.1%} before, {errors[-1]:.2%} after {result.updates} updates")
    return Report("demo", numbers, "\n".join(lines), figure)
