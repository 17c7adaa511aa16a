"""Declares the commands and their arguments.

A command takes its name and its line of help from its function in `commands.py`. Options that
several commands share are added in groups.
"""

import argparse
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from .._common.units import MILLISECONDS
from .._fitting.rules import RULES
from .._io.context import LAYOUTS
from .._version import __version__
from ..experiments._reproduce import EXPERIMENTS
from . import commands

_FILE_HELP = "a spike file, or FILE:NAME for one variable of it, or a quoted pattern"


class _Parser(ArgumentParser):
    """Reports a mistake in one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def build_parser() -> ArgumentParser:
    """The parser of the whole command line. It sets `command` to the function to run."""
    parser = _Parser(prog="jaxspike", description="Train spiking networks on exact spike times.")
    parser.add_argument("--version", action="version", version=f"jaxspike {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(
        run: Callable[[Namespace], commands.Outcome], *groups: Callable[[ArgumentParser], None]
    ) -> None:
        subparser = subparsers.add_parser(run.__name__, help=run.__doc__, description=run.__doc__)
        subparser.set_defaults(command=run, resume=False)
        subparser.add_argument("--json", action="store_true", help="print one JSON object")
        for add_group in groups:
            add_group(subparser)

    add_command(commands.demo, _add_seed, _add_force, _add_out_folder)
    add_command(commands.fit, _add_reading, _add_seed, _add_force, _add_resume, _add_fit)
    add_command(commands.simulate, _add_reading, _add_seed, _add_force, _add_simulate)
    add_command(commands.inspect, _add_reading, _add_inspect)
    add_command(commands.gradcheck, _add_reading, _add_seed, _add_gradcheck)
    add_command(commands.reproduce, _add_seed, _add_force, _add_resume, _add_reproduce)
    add_command(commands.bench, _add_seed)
    return parser


# The arguments of one command.


def _add_fit(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", help=_FILE_HELP)
    add("desired", nargs="?", help="likewise, for the neurons to model")
    add("--target", metavar="NAME", help="in place of that: a train of INPUT, several, or all")
    _add_out_folder(parser)
    add("--trials", action="store_true", help="the files hold repeated trials, as for read_trials")
    add(
        "--observed",
        type=_parse_interval,
        action="append",
        metavar="START:STOP",
        help="in ms; only these times count. May be given several times",
    )
    add("--window", type=float, default=2.0, metavar="MS", help="of a coincidence (default 2)")
    add("--holdout", type=float, default=0.3, help="the share kept for scoring (default 0.3)")
    add("--hidden", type=int, nargs="+", default=[], metavar="N", help="sizes of hidden layers")
    add("--rule", choices=list(RULES), help="by default likelihood, or one that does better")


def _parse_interval(text: str) -> tuple[float, float]:
    try:
        start, stop = map(float, text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not START:STOP, as in 0:5000") from None
    return start, stop


def _add_simulate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a saved model")
    add("input", help=_FILE_HELP)
    add("--out", type=Path, metavar="FILE.csv", required=True, help="for the predicted spikes")
    add("--duration", type=float, help="the time to stop at, in ms; by default when all is quiet")
    add("--sample", action="store_true", help="draw noisy spikes from a fitted model; see --seed")


def _add_inspect(parser: ArgumentParser) -> None:
    parser.add_argument("file", nargs="+", help=f"{_FILE_HELP}; several count as one recording")


def _add_gradcheck(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", nargs="?", help="a saved model; by default a random two-layer network")
    add("input", nargs="?", help="its inputs; by default Poisson trains")
    add("desired", nargs="?", help="its desired trains; by default Poisson trains")
    add("--duration", type=float, default=300.0, help="ms from the first input (default 300)")
    add("--step", type=float, default=1e-6, help="of the finite differences (default 1e-6)")


def _add_reproduce(parser: ArgumentParser) -> None:
    add = parser.add_argument
    names = ", ".join(EXPERIMENTS)
    add("name", choices=[*EXPERIMENTS, "all"], metavar="NAME", help=f"{names} or all")
    add("--pairs", type=int, metavar="N", help="witness-learner pairs")
    add("--updates", type=int, metavar="N", help="for each pair")
    add("--full", action="store_true", help="as many pairs as in the paper")
    _add_out_folder(parser)


# The options that several commands share.


def _add_reading(parser: ArgumentParser) -> None:
    """The options that say how a spike file is read."""
    add = parser.add_argument
    add("--unit", choices=list(MILLISECONDS), help="if a file does not state it")
    add("--layout", choices=LAYOUTS, metavar="L", help=f"if ambiguous: {' | '.join(LAYOUTS)}")
    add("--time", metavar="NAME", help="the column or array of the spike times")
    add("--neuron", metavar="NAME[,NAME]", help="that of the ids, or several")
    add("--time-step", type=float, metavar="MS", help="where times count steps, samples or bins")


def _add_seed(parser: ArgumentParser) -> None:
    def seed(text: str) -> int:  # argparse puts this name in its message: "invalid seed value"
        if int(text) < 0:
            raise ValueError
        return int(text)

    parser.add_argument("--seed", type=seed, default=0, help="for all random choices (default 0)")


def _add_out_folder(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="by default a new folder under out/"
    )


def _add_force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="redo and overwrite earlier results")


def _add_resume(parser: ArgumentParser) -> None:
    parser.add_argument("--resume", action="store_true", help="go on with a run that was stopped")
