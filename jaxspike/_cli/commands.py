"""The commands. Each takes the parsed options, makes a few library calls, and returns an `Outcome`.

The name of a function here is the name of its command, and its docstring is its line in `--help`.
"""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import jax

from .. import experiments
from .._bench import check, table
from .._common.types import Json
from .._fitting.fit import fit as fit_recording
from .._fitting.result import FILES
from .._io.model import Model
from .._io.recording import Recording
from .._io.report import Report
from .._io.write import write_spikes, write_together
from .._model.memory import PAPERS_MEMORY, kept_for
from .._model.network import Network, fires_by_itself
from .._model.spikes import Trains, between
from .._running.predict import predict
from .._running.stream import first_spike, last_spike
from .._training.gradcheck import check_gradient
from ..experiments._reproduce import EXPERIMENTS
from ..experiments._reproduce import run as run_experiment
from .inputs import read_recording, read_trial_set, read_with_notes
from .outputs import checkpoint_folder, require_writable, writing

_LISTED_TRAINS = 20
_POISSON_RATE = 30.0  # Hz, of the trains that `gradcheck` draws
_LONG_DURATION = 60_000.0  # ms of those, in which it looks for an output spike


class Outcome(NamedTuple):
    """What a command prints: its `numbers` with `--json`, and otherwise its `summary`."""

    numbers: Json
    summary: str


def demo(options: Namespace) -> Outcome:
    """A learner recovers the weights of a witness neuron."""
    with checkpoint_folder(options, "demo", ["demo.json", "demo.png"]) as checkpoints:
        return _save(options, [experiments.demo(options.seed)], checkpoints.parent)


def fit(options: Namespace) -> Outcome:
    """Fit recorded neurons from their inputs, and say which inputs are connected."""
    if (options.desired is None) == (options.target is None):
        raise ValueError("give either a second file, or --target NAME, or --target all")
    read = read_trial_set if options.trials else read_recording
    inputs = read(options, options.input)
    desired = read(options, options.desired) if options.desired else None
    with checkpoint_folder(options, "fit", FILES) as checkpoints:
        report = fit_recording(
            inputs,
            desired,
            target=options.target,
            observed=options.observed,
            holdout=options.holdout,
            window=options.window,
            hidden=options.hidden,
            rule=options.rule,
            seed=options.seed,
            checkpoints=checkpoints,
        )
        # With these, the saved numbers say which data were fitted.
        for name in ("input", "desired", "target", "observed", "unit"):
            report.numbers[name] = getattr(options, name)
        return _save(options, [report], checkpoints.parent)


def simulate(options: Namespace) -> Outcome:
    """Write the spikes that a saved model fires."""
    model, inputs = Model.load(options.model), read_recording(options, options.input)
    require_writable(options, [options.out])
    if options.sample:
        predicted = model.sample(inputs, options.duration, seed=options.seed)
    else:
        predicted = model.predict(inputs, options.duration, progress=True)
    with writing(options, [options.out]):
        write_spikes(options.out, predicted)
    numbers = _describe(predicted) | {"files": [str(options.out)]}
    summary = f"wrote {numbers['spikes']} spikes of {len(predicted)} trains to {options.out}"
    return Outcome(numbers, summary)


def inspect(options: Namespace) -> Outcome:
    """Show what is read from a spike file, how, and why."""
    recording, notes = read_with_notes(options, options.file)
    numbers = _describe(recording) | {"reading": notes}
    headline = f"{numbers['trains']} trains, {numbers['spikes']} spikes"
    if numbers["spikes"]:
        headline += f", from {numbers['first_ms']:.3f} to {numbers['last_ms']:.3f} ms"
    listed = list(zip(recording.labels, recording))[:_LISTED_TRAINS]
    lines = [headline, *(f"  {label}: {len(train)} spikes" for label, train in listed)]
    if len(recording) > len(listed):
        lines.append(f"  and {len(recording) - len(listed)} more trains")
    lines += ["how it was read:", *(f"  {note}" for note in notes)]
    return Outcome(numbers, "\n".join(lines))


def gradcheck(options: Namespace) -> Outcome:
    """Show autodiff beside the analytic rule and finite differences."""
    seed, duration = options.seed, options.duration
    if options.model is None:
        model = Model(experiments.witness(sizes=(3, 2, 1), weights=(2.0, 5.0), seed=seed))
    else:
        model = Model.load(options.model)
    trial = _choose_trial(model, options)
    desired = experiments.poisson(len(model.outputs), duration, _POISSON_RATE, seed=[seed, 2])
    if options.desired:
        desired = [train - trial.origin for train in read_recording(options, options.desired)]
    check = check_gradient(
        model.network,
        between([train - trial.origin for train in trial.channels], -trial.history, duration),
        duration,
        between(desired, -PAPERS_MEMORY, duration),
        step=options.step,
        seed=seed,
    )
    numbers = dataclasses.asdict(check) | {"rows": [row._asdict() for row in check.rows]}
    summary = str(check)
    if trial.history:
        start = f"{trial.origin:.1f} ms of the input"
        summary = f"nothing fires at the start, so the trial begins at {start}\n{summary}"
    return Outcome(numbers | {"seed": seed, "start_ms": trial.origin}, summary)


class _Trial(NamedTuple):
    """The part of an input on which a gradient is checked."""

    channels: Trains  # the whole input, with a train for each channel of the network
    origin: float  # the time in it that becomes time zero
    history: float  # the ms of input before that which are kept too


def _choose_trial(model: Model, options: Namespace) -> _Trial:
    """The start of the input, or if the model is silent there, the time of its first spike."""
    network, duration = model.network, options.duration

    def poisson_inputs(length: float) -> Trains:
        count = len(set(model.inputs))
        return experiments.poisson(count, length, _POISSON_RATE, seed=[options.seed, 1])

    drawn = poisson_inputs(duration)
    channels = model._channels(read_recording(options, options.input) if options.input else drawn)
    start = first_spike(channels)
    if _has_fired_lately(network, channels, start + duration):
        return _Trial(channels, origin=start, history=0.0)

    if not options.input:
        channels = model._channels(poisson_inputs(_LONG_DURATION))
    end = last_spike(channels) + duration if fires_by_itself(network) else None
    fired = predict(network, channels, end)
    if not any(map(len, fired)):
        return _Trial(channels, origin=start, history=0.0)
    # The trial ends soon after that spike, and keeps all the input that can have caused it.
    origin = first_spike(fired) - duration + min(duration, network.memory, PAPERS_MEMORY) / 2
    return _Trial(channels, origin, history=len(network.layers) * float(kept_for(network)))


def _has_fired_lately(network: Network, inputs: Trains, now: float) -> bool:
    """Whether the error at `now` still sees an output spike. If not, every derivative is zero."""
    return any(map(len, between(predict(network, inputs, now), now - PAPERS_MEMORY, now)))


def reproduce(options: Namespace) -> Outcome:
    """Run an experiment of the paper."""
    names = list(EXPERIMENTS) if options.name == "all" else [options.name]
    files = [f"{name}.{suffix}" for name in names for suffix in ("json", "png")]
    with checkpoint_folder(options, options.name, files) as checkpoints:
        reports = [
            run_experiment(
                name,
                pairs=options.pairs,
                updates=options.updates,
                seed=options.seed,
                full=options.full,
                checkpoints=checkpoints,
                finished=checkpoints.parent / "trained",
                reuse=not options.force,
            )
            for name in names
        ]
        return _save(options, reports, checkpoints.parent)


def bench(options: Namespace) -> Outcome:
    """Check this machine's GPU or CPU, then time it beside a grid. It takes a few minutes."""
    jax.config.update("jax_enable_compilation_cache", False)  # it times a first call
    device = f"{jax.device_count()} x {jax.devices()[0].device_kind}, JAX {jax.__version__}"
    errors, lines = check.errors(), [device]
    passed = all(errors[name] <= limit for name, limit in check.TOLERANCES.items())
    for name, error in errors.items():
        lines.append(f"{'largest error against the CPU, ' + name:62}{error:12.1e}")
    numbers = table.measure(options.seed) if passed else {}
    for name, label in table.LABELS.items():
        if name in numbers:
            lines.append(f"{label:62}{numbers[name]:>12,.{0 if numbers[name] >= 100 else 2}f}")
    lines.append("The check passed." if passed else "The check FAILED, so nothing was timed.")
    facts = {"device": device, "seed": options.seed, "errors": errors, "passed": passed}
    return Outcome(numbers | facts, "\n".join(lines))


def _describe(recording: Recording) -> Json:
    """The numbers that `inspect` and `simulate` give for a recording."""
    active = [train for train in recording if len(train)]
    return {
        "trains": len(recording),
        "spikes": sum(map(len, recording)),
        "first_ms": min((train[0] for train in active), default=None),
        "last_ms": max((train[-1] for train in active), default=None),
        "labels": recording.labels,
        "counts": [len(train) for train in recording],
    }


def _save(options: Namespace, reports: list[Report], folder: Path) -> Outcome:
    """Writes the files of all reports or of none, and adds their paths to what is printed."""
    files: dict[Path, bytes] = {}
    numbers, lines = {}, []
    for report in reports:
        own = {folder / name: data for name, data in report._files().items()}
        files |= own
        numbers[report.name] = report.numbers | {"files": list(map(str, own))}
        lines += [report.summary, f"wrote {', '.join(map(str, own))}"]
    with writing(options, list(files)):
        write_together(files)
    return Outcome(numbers if len(reports) > 1 else numbers[reports[0].name], "\n".join(lines))
