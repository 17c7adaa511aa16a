"""What `fit` returns: the `Fit`, the scores among its numbers, and its summary in words."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from .._common.types import Json
from .._io.model import Model
from .._io.recording import Recording
from .._io.report import Report, as_png
from .assessment import Assessment
from .connections.table import Connections
from .scores import jitter_for, mean_of_defined

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What `Fit.save` writes. The command checks that it may, before it fits.
FILES = "fit.json", "fit.png", "model.npz", "connections.csv", "connections.png", "kernels.png"


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Report):
    """The result of `fit`, whose example shows it in use. It prints as its summary.

    It is a `Report`, whose `save(folder)` also writes the model, the connections and two more
    figures.

    Attributes:
        numbers: The settings, the scores, the connected pairs and any warnings, as in `fit.json`.
        summary: The scores and the connections, in words.
        figure: Recorded and predicted spikes, their rates, the scores and the history filter.
        model: The fitted `Model`. Its `predict` gives the best guess at the spikes, and its
            `sample` random ones.
        predicted: The model's spikes over the whole recording, in ms. It runs free: it sees the
            inputs and its own spikes, and never the recorded spikes of its target.
        holdout_gamma: The coincidence factor on the held-out part, averaged over the targets. It is
            NaN if nothing was held out.
        connections: A row for each input of each target, as in `connections.csv`. Its `connected`
            has the rows that pass the test.
        connections_figure: Their weights; a matrix, if there are several targets.
        kernels_figure: The kernel of every input, with its interval.
    """

    model: Model
    predicted: Recording
    holdout_gamma: float
    connections: Connections
    connections_figure: "Figure"
    kernels_figure: "Figure"

    def _files(self) -> dict[str, bytes]:
        return super()._files() | {
            "model.npz": self.model._to_bytes(),
            "connections.csv": self.connections._as_csv(),
            "connections.png": as_png(self.connections_figure),
            "kernels.png": as_png(self.kernels_figure),
        }


def holdout_numbers(assessments: list[Assessment], *, is_held_out: bool) -> Json:
    """Each score, by target and as a mean. If no time is held out they are NaN, and counts zero."""
    labels = [target.label for target in assessments]
    scores = {
        "holdout_gamma": [target.gamma for target in assessments],
        "jittered_gamma": [target.jittered.mean for target in assessments],
        "relay_gamma": [target.relay_gamma for target in assessments],
        "holdout_bits_per_spike": [target.goodness.bits_per_spike for target in assessments],
        "rescaling_distance": [target.goodness.rescaling_distance for target in assessments],
    }
    numbers: Json = {}
    for name, values in scores.items():
        values = [float(value) if is_held_out else np.nan for value in values]
        numbers[name] = mean_of_defined(values)
        numbers[f"{name}_by_neuron"] = dict(zip(labels, values))
    counted = assessments if is_held_out else []
    return numbers | {
        "holdout_predicted_spikes": sum(target.predicted_count for target in counted),
        "holdout_recorded_spikes": sum(target.recorded_count for target in counted),
        "silent": any(target.is_silent for target in assessments),
    }


def summarise(numbers: Json, connections: Connections) -> str:
    """The text that a `Fit` prints as."""
    window, trial_starts = numbers["window_ms"], numbers["trial_starts_ms"]
    if trial_starts is None:
        fitted_part = f"the spikes before {numbers['split_ms'] / 1000:.1f} s"
    else:
        fitted_part = f"the first {1 - numbers['holdout']:.0%} of {len(trial_starts)} trials"
    captions = {
        "train_gamma": f"coincidence factor (±{window:g} ms), fitted part",
        "holdout_gamma": "coincidence factor, held out",
        "jittered_gamma": f"the same with its spikes jittered by {jitter_for(window):g} ms",
        "relay_gamma": "the same for relaying every input spike",
        "holdout_bits_per_spike": "held-out bits a spike, over a constant rate",
    }
    lines = [f"rule {numbers['rule']}, fitted on {fitted_part}"]
    lines += [f"{caption:<47}{_format_score(numbers[name])}" for name, caption in captions.items()]
    lines.append(
        f"held-out spikes: {numbers['holdout_predicted_spikes']} predicted, "
        f"{numbers['holdout_recorded_spikes']} recorded"
    )
    if len(numbers["holdout_gamma_by_neuron"]) > 1:
        lines += ["", *_table_of_targets(numbers)]
    return "\n".join([*lines, "", repr(connections)])


def _table_of_targets(numbers: Json) -> list[str]:
    """A line of headings, and a line with the scores of each target."""
    names = "holdout_gamma", "jittered_gamma", "holdout_bits_per_spike"
    rows = [("target", ["held out", "jittered", "bits"])]
    for label in numbers["holdout_gamma_by_neuron"]:
        rows.append((label, [_format_score(numbers[f"{name}_by_neuron"][label]) for name in names]))
    width = max(len(label) for label, _ in rows)
    return [label.rjust(width) + "".join(text.rjust(11) for text in texts) for label, texts in rows]


def _format_score(value: float) -> str:
    return "undefined" if np.isnan(value) else f"{value:.3f}"
