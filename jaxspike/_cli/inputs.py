"""Reads the spike files of a command, as its options such as `--unit` and `--layout` say."""

from argparse import Namespace

from .._io.read import read_and_explain
from .._io.recording import Recording
from .._io.trials.collection import Trials
from .._io.trials.read import read_trials


def read_with_notes(options: Namespace, source: str | list[str]) -> tuple[Recording, list[str]]:
    """The recording in one file or several, and notes on how each was read."""
    return read_and_explain(
        source, options.unit, options.layout, options.time, options.neuron, options.time_step
    )


def read_recording(options: Namespace, source: str) -> Recording:
    recording, _ = read_with_notes(options, source)
    return recording


def read_trial_set(options: Namespace, source: str) -> Trials:
    """Reads a file for `--trials`, which has one spike a row."""
    if options.layout is not None:
        raise ValueError("with --trials a table has one spike a row: give no --layout")
    columns = {"time": options.time, "neuron": options.neuron}
    return read_trials(source, options.unit, time_step=options.time_step, **columns)
