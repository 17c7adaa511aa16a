"""Parses a command line, runs the command, and turns its errors into one line."""

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import jax

from .._common.cores import usable_cores
from .._io.report import as_json
from .parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command line, by default that of the process, and returns its exit status.

    That is 0 for success, 1 for a check that failed, 2 for an error and 130 for an interrupt.
    """
    options = build_parser().parse_args(arguments)
    _use_compilation_cache()
    _use_all_cores()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning
            outcome = options.command(options)
    except (ValueError, OSError, RuntimeError, ImportError, MemoryError) as error:
        _print_diagnostic("error", str(error) or "out of memory")
        return 2
    except KeyboardInterrupt:
        _print_diagnostic("error", "interrupted")
        return 130
    print(as_json(outcome.numbers) if options.json else outcome.summary)
    return 1 if outcome.numbers.get("passed") is False else 0


def _print_diagnostic(kind: str, message: str) -> None:
    """Prints an error or a warning as one line, on stderr so that it cannot spoil the JSON."""
    print(f"jaxspike: {kind}: {' '.join(message.split())}", file=sys.stderr)


def _show_warning(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: TextIO | None = None,
    line: str | None = None,
) -> None:
    """Replaces `warnings.showwarning`. A user of the command has no use for a line of source."""
    _print_diagnostic("warning", str(message))


def _use_all_cores() -> None:
    """Makes each core a device, unless the user has chosen a number.

    JAX divides work among devices, and sees a CPU as one unless it is told otherwise.
    """
    is_chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if not is_chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        with contextlib.suppress(RuntimeError):  # JAX is running already
            jax.config.update("jax_num_cpu_devices", usable_cores())


def _use_compilation_cache() -> None:
    """Keeps compiled programs between runs, in the user's cache unless JAX has a folder already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxspike"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
