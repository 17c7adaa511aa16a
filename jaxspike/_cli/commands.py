"""Each command is a few library calls, and returns its numbers and its summary."""

import dataclasses
import itertools
import os
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from .. import experiments
from .._bench import table
from .._fitting.fit import fit as fit_recording
from .._fitting.result import FILES
from .._io.model import Model
from .._io.read import read_and_explain
from .._io.recording import Recording
from .._io.report import Report
from .._io.trials.collection import Trials
from .._io.trials.read import read_trials
from .._io.write import write_spikes
from .._model.network import DEFAULT_MEMORY, Network, fires_by_itself
from .._model.spikes import Trains, between
from .._running.predict import predict
from .._running.stream import first_spike, last_spike
from .._training.gradcheck import check_gradient
from ..experiments._reproduce import EXPERIMENTS
from ..experiments._reproduce import run as run_experiment

Result = tuple[dict[str, Any], str]

_LISTED_TRAINS = 20


def demo(options: Namespace) -> Result:
    """A learner recovers the weights of a witness neuron."""
    folder = options.out or _new_folder("demo")
    _require_free(options, folder / "demo.json", folder / "demo.png")
    return _saved(experiments.demo(options.seed), folder)


def fit(options: Namespace) -> Result:
    """Fit recorded neurons from their inputs, and say which inputs are connected."""
    if (options.desired is None) == (options.target is None):
        raise ValueError("give either a second file, or --target NAME, or --target all")
    files = filter(None, (options.input, options.desired))
    trains = [(_read_trials if options.trials else _read)(options, file) for file in files]
    folder = options.out or _new_folder("fit")
    _require_free(options, *(folder / name for name in FILES))
    names = "target", "observed", "holdout", "window", "hidden", "rule", "seed"
    settings = {name: getattr(options, name) for name in names}
    with _checkpoints(options, folder / "fit.checkpoints") as checkpoints:
        report = fit_recording(*trains, checkpoints=checkpoints, **settings)
        given = "input", "desired", "target", "observed", "unit"
        report.numbers.update({name: getattr(options, name) for name in given})
        return _saved(report, folder)


def simulate(options: Namespace) -> Result:
    """Write the spikes that a saved model fires."""
    model, inputs = Model.load(options.model), _read(options, options.input)
    _require_free(options, options.out)
    if options.sample:
        predicted = model.sample(inputs, options.duration, seed=options.seed)
    else:
        predicted = model.predict(inputs, options.duration, progress=True)
    write_spikes(options.out, predicted)
    numbers = _describe(predicted) | {"files": [str(options.out)]}
    return numbers, f"wrote {numbers['spikes']} spikes of {len(predicted)} trains to {options.out}"


def inspect(options: Namespace) -> Result:
    """Show what is read from a spike file, how, and why."""
    recording, notes = read_and_explain(options.file, *_reading_options(options))
    numbers = _describe(recording) | {"reading": notes}
    lines = [f"{numbers['trains']} trains, {numbers['spikes']} spikes"]
    if numbers["spikes"]:
        lines[0] += f", from {numbers['first_ms']:.3f} to {numbers['last_ms']:.3f} ms"
    listed = list(zip(recording.labels, recording))[:_LISTED_TRAINS]
    lines += [f"  {label}: {len(train)} spikes" for label, train in listed]
    if len(recording) > len(listed):
        lines.append(f"  and {len(recording) - len(listed)} more trains")
    lines += ["how it was read:", *(f"  {note}" for note in notes)]
    return numbers, "\n".join(lines)


def gradcheck(options: Namespace) -> Result:
    """Show autodiff beside the analytic rule and finite differences."""
    seed, duration = options.seed, options.duration
    if options.model is None:
        model = Model(experiments.witness((3, 2, 1), (2.0, 5.0), seed=seed))
    else:
        model = Model.load(options.model)
    count = len(set(model.inputs))
    inputs = experiments.poisson(count, duration, 30.0, seed=[seed, 1])
    channels = model._channels(_read(options, options.input) if options.input else inputs)
    origin, history = first_spike(channels), 0.0
    if not _fires_in_view(model.network, channels, origin + duration):
        if not options.input:
            channels = model._channels(experiments.poisson(count, 6e4, 30.0, seed=[seed, 1]))
        end = last_spike(channels) + duration if fires_by_itself(model.network) else None
        if any(map(len, fired := predict(model.network, channels, end))):
            origin = first_spike(fired) - duration + min(duration, model.network.memory) / 2
            history = len(model.network.layers) * model.network.memory
    desired = experiments.poisson(len(model.outputs), duration, 30.0, seed=[seed, 2])
    if options.desired:
        desired = [train - origin for train in _read(options, options.desired)]
    check = check_gradient(
        model.network,
        between([train - origin for train in channels], -history, duration),
        duration,
        between(desired, -model.network.memory, duration),
        step=options.step,
        seed=seed,
    )
    numbers = dataclasses.asdict(check) | {"rows": [row._asdict() for row in check.rows]}
    moved = f"nothing fires at the start, so the trial begins at {origin:.1f} ms of the input\n"
    return numbers | {"seed": seed, "start_ms": origin}, moved * bool(history) + str(check)


def _fires_in_view(network: Network, inputs: Trains, now: float) -> bool:
    """Without an output spike that the error still sees, every derivative is zero."""
    return any(map(len, between(predict(network, inputs, now), now - DEFAULT_MEMORY, now)))


def reproduce(options: Namespace) -> Result:
    """Run an experiment of the paper."""
    names = list(EXPERIMENTS) if options.name == "all" else [options.name]
    folder = options.out or _new_folder(options.name)
    _require_free(options, *(folder / f"{x}.{kind}" for x in names for kind in ("json", "png")))
    settings = {name: getattr(options, name) for name in ("pairs", "updates", "seed", "full")}
    with _checkpoints(options, folder / f"{options.name}.checkpoints") as checkpoints:
        folders: dict[str, Any] = {"checkpoints": checkpoints, "finished": folder / "trained"}
        reports = [run_experiment(x, **settings, **folders) for x in names]
        results = [_saved(report, folder) for report in reports]
    if len(results) == 1:
        return results[0]
    return {name: x for name, (x, _) in zip(names, results)}, "\n".join(x for _, x in results)


def bench(options: Namespace) -> Result:
    """Measure the paper's rule on this machine's GPU or CPU. It takes a few minutes."""
    jax.config.update("jax_enable_compilation_cache", False)  # it times a first call
    numbers = table.measure(options.seed)
    device = f"{jax.device_count()} x {jax.devices()[0].device_kind}, JAX {jax.__version__}"
    lines = [
        f"{label:62}{numbers[name]:>12,.{0 if numbers[name] >= 100 else 2}f}"
        for name, label in table.LABELS.items()
    ]
    return numbers | {"device": device, "seed": options.seed}, "\n".join([device, *lines])


def _read(options: Namespace, source: str) -> Recording:
    return read_and_explain(source, *_reading_options(options))[0]


def _read_trials(options: Namespace, source: str) -> Trials:
    if any(x is not None for x in _reading_options(options)[1:]):
        raise ValueError("with --trials the headings say how a file is read: give only --unit")
    return read_trials(source, options.unit)


def _reading_options(options: Namespace) -> tuple:
    return options.unit, options.layout, options.time, options.neuron, options.time_step


def _describe(recording: Recording) -> dict[str, Any]:
    active = [train for train in recording if len(train)]
    return {
        "trains": len(recording),
        "spikes": sum(map(len, recording)),
        "first_ms": min((train[0] for train in active), default=None),
        "last_ms": max((train[-1] for train in active), default=None),
        "labels": recording.labels,
        "counts": [len(train) for train in recording],
    }


def _new_folder(name: str) -> Path:
    names = (name if count == 1 else f"{name}-{count}" for count in itertools.count(1))
    folders = (Path("out", name) for name in names)
    return next(folder for folder in folders if not any(folder.glob("*.json")))


@contextmanager
def _checkpoints(options: Namespace, folder: Path) -> Iterator[Path]:
    """A folder that outlives a stopped run, and is removed after a finished one."""
    if folder.exists() and not options.resume:
        if not options.force:
            raise ValueError(
                f"{folder} is from a stopped run: give --resume, or --force to restart"
            )
        shutil.rmtree(folder)
    yield folder
    if folder.exists():
        shutil.rmtree(folder)


def _require_free(options: Namespace, *paths: Path) -> None:
    """Fails before the work is done, not after it."""
    for path in paths:
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        if path.exists() and not (options.force or _is_resuming(options, path.parent)):
            raise ValueError(f"{path} exists: choose another --out, or overwrite it with --force")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"cannot write {path}: {folder} is not a writable folder")


def _is_resuming(options: Namespace, folder: Path) -> bool:
    """A run may have been stopped after it wrote some of its results."""
    return getattr(options, "resume", False) and any(folder.glob("*.checkpoints"))


def _saved(report: Report, folder: Path) -> Result:
    files = [str(path) for path in report.save(folder)]
    return report.numbers | {"files": files}, f"{report.summary}\nwrote {', '.join(files)}"
