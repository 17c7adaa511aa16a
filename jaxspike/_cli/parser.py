"""The commands' arguments."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .._common.units import MILLISECONDS
from .._fitting.fit import RULES
from .._io.layouts import LAYOUTS
from .._version import __version__
from ..experiments._reproduce import EXPERIMENTS
from . import commands

_FILE = "a spike file, or FILE:NAME for one variable of it, or a quoted pattern"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxspike", description="Train spiking networks on exact spike times.")
    parser.add_argument("--version", action="version", version=f"jaxspike {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[..., Any], *groups: Callable[[Any], None]) -> Any:
        sub = choices.add_parser(run.__name__, help=run.__doc__, description=run.__doc__)
        sub.set_defaults(command=run)
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        for group in groups:
            group(sub)
        return sub.add_argument

    add = command(commands.demo, _seeded, _writing)
    add("--out", type=Path, metavar="DIR", help="by default a new folder under out/")

    add = command(commands.fit, _reading, _seeded, _writing, _resuming)
    add("input", help=_FILE)
    add("desired", nargs="?", help="likewise, for the neurons to model")
    add("--target", metavar="NAME", help="in place of that: a train of INPUT, several, or all")
    add("--out", type=Path, metavar="DIR", help="by default a new folder under out/")
    add("--trials", action="store_true", help="the files hold repeated trials, as for read_trials")
    add(
        "--observed",
        type=_interval,
        action="append",
        metavar="START:STOP",
        help="in ms; only these times count. May be given several times",
    )
    add("--window", type=float, default=2.0, metavar="MS", help="of a coincidence (default 2)")
    add("--holdout", type=float, default=0.3, help="the share kept for scoring (default 0.3)")
    add("--hidden", type=int, nargs="+", default=[], metavar="N", help="sizes of hidden layers")
    add("--rule", choices=list(RULES), help="by default likelihood, or one that does better")

    add = command(commands.simulate, _reading, _seeded, _writing)
    add("model", help="a saved model")
    add("input", help=_FILE)
    add("--out", type=Path, metavar="FILE.csv", required=True, help="for the predicted spikes")
    add("--duration", type=float, help="the time to stop at, in ms; by default when all is quiet")
    add("--sample", action="store_true", help="draw noisy spikes from a fitted model; see --seed")

    add = command(commands.inspect, _reading)
    add("file", nargs="+", help=f"{_FILE}; several count as one recording")

    add = command(commands.gradcheck, _reading, _seeded)
    add("model", nargs="?", help="a saved model; by default a random two-layer network")
    add("input", nargs="?", help="its inputs; by default Poisson trains")
    add("desired", nargs="?", help="its desired trains; by default Poisson trains")
    add("--duration", type=float, default=300.0, help="ms from the first input (default 300)")
    add("--step", type=float, default=1e-6, help="of the finite differences (default 1e-6)")

    add = command(commands.reproduce, _seeded, _writing, _resuming)
    add(
        "name",
        choices=[*EXPERIMENTS, "all"],
        metavar="NAME",
        help=f"{', '.join(EXPERIMENTS)} or all",
    )
    add("--pairs", type=int, metavar="N", help="witness-learner pairs")
    add("--updates", type=int, metavar="N", help="for each pair")
    add("--full", action="store_true", help="as many pairs as in the paper")
    add("--out", type=Path, metavar="DIR", help="by default a new folder under out/")

    command(commands.bench, _seeded)
    return parser


def _interval(text: str) -> tuple[float, float]:
    try:
        start, stop = map(float, text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not START:STOP, as in 0:5000") from None
    return start, stop


def _reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--unit", choices=list(MILLISECONDS), help="if a file does not state it")
    parser.add_argument(
        "--layout", choices=LAYOUTS, metavar="L", help=f"if ambiguous: {' | '.join(LAYOUTS)}"
    )
    parser.add_argument("--time", metavar="NAME", help="the column or array of the spike times")
    parser.add_argument("--neuron", metavar="NAME[,NAME]", help="that of the ids, or several")
    parser.add_argument(
        "--time-step", type=float, metavar="MS", help="where times count steps, samples or bins"
    )


def _seeded(parser: argparse.ArgumentParser) -> None:
    def seed(text: str) -> int:
        if int(text) < 0:
            raise ValueError
        return int(text)

    parser.add_argument("--seed", type=seed, default=0, help="for all random choices (default 0)")


def _writing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="overwrite earlier results")


def _resuming(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--resume", action="store_true", help="go on with a run that was stopped")
