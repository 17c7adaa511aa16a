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
    """Reads a file for `--trials`, and refuses the options that would have no effect on it."""
    unused = options.layout, options.time, options.neuron, options.time_step
    if any(option is not None for option in unused):
        raise ValueError("with --trials the headings say how a file is read: give only --unit")
    return read_trials(source, options.unit)
