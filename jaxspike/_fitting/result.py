"""What a fit gives: its numbers, the words for them, and its files."""

import dataclasses
from typing import Any

import numpy as np

from .._io.model import Model
from .._io.recording import Recording
from .._io.report import Report, as_png
from .assessment import Assessment
from .connections.table import Connections
from .scores import jitter_for, mean

FILES = "fit.json", "fit.png", "model.npz", "connections.csv", "connections.png", "kernels.png"


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Report):
    """A `Report` whose `save` also writes the model, the connections and two more figures.

    Attributes:
        model: The fitted `Model`.
        predicted: Its spikes over the whole recording, running free.
        holdout_gamma: Its coincidence factor on the held-out part, averaged over neurons.
        connections: A row for each input of each neuron, as in `connections.csv`.
        connections_figure: Their weights; a matrix, if there are several neurons.
        kernels_figure: The kernel of every input, with its interval.
    """

    model: Model
    predicted: Recording
    holdout_gamma: float
    connections: Connections
    connections_figure: Any
    kernels_figure: Any

    def _files(self) -> dict[str, bytes]:
        return super()._files() | {
            "model.npz": self.model._to_bytes(),
            "connections.csv": self.connections._as_csv(),
            "connections.png": as_png(self.connections_figure),
            "kernels.png": as_png(self.kernels_figure),
        }


def holdout_numbers(assessments: list[Assessment], is_held_out: bool) -> dict[str, Any]:
    scores = {
        "holdout_gamma": [x.gamma for x in assessments],
        "jittered_gamma": [x.jittered.mean for x in assessments],
        "relay_gamma": [x.relay_gamma for x in assessments],
        "holdout_bits_per_spike": [x.goodness.bits for x in assessments],
        "rescaling_distance": [x.goodness.distance for x in assessments],
    }
    numbers: dict[str, Any] = {}
    for name, values in scores.items():
        values = [float(x) if is_held_out else np.nan for x in values]
        numbers[name] = mean(values)
        numbers[f"{name}_by_neuron"] = {x.label: value for x, value in zip(assessments, values)}
    return numbers | {
        "holdout_predicted_spikes": is_held_out * sum(x.predicted for x in assessments),
        "holdout_recorded_spikes": is_held_out * sum(x.recorded for x in assessments),
        "silent": any(x.is_silent for x in assessments),
    }


def summary(numbers: dict[str, Any], connections: Connections) -> str:
    def score(value: float) -> str:
        return "undefined" if np.isnan(value) else f"{value:.3f}"

    window, starts, split = numbers["window_ms"], numbers["trial_starts_ms"], numbers["split_ms"]
    part = f"the spikes before {split / 1000:.1f} s"
    if starts is not None:
        part = f"the first {1 - numbers['holdout']:.0%} of {len(starts)} trials"
    names = {
        "train_gamma": f"coincidence factor (±{window:g} ms), fitted part",
        "holdout_gamma": "coincidence factor, held out",
        "jittered_gamma": f"the same with its spikes jittered by {jitter_for(window):g} ms",
        "relay_gamma": "the same for relaying every input spike",
        "holdout_bits_per_spike": "held-out bits a spike, over a constant rate",
    }
    lines = [f"rule {numbers['rule']}, fitted on {part}"]
    lines += [f"{words:<47}{score(numbers[name])}" for name, words in names.items()]
    lines.append(
        f"held-out spikes: {numbers['holdout_predicted_spikes']} predicted, "
        f"{numbers['holdout_recorded_spikes']} recorded"
    )
    labels = list(numbers["holdout_gamma_by_neuron"])
    if len(labels) > 1:
        columns = "holdout_gamma", "jittered_gamma", "holdout_bits_per_spike"
        rows: list[tuple[str, ...]] = [("target", "held out", "jittered", "bits")]
        rows += [(x, *(score(numbers[f"{name}_by_neuron"][x]) for name in columns)) for x in labels]
        width = max(map(len, ["target", *labels]))
        lines += ["", *(f"{x[0]:>{width}}" + "".join(f"{y:>11}" for y in x[1:]) for x in rows)]
    return "\n".join([*lines, "", repr(connections)])
