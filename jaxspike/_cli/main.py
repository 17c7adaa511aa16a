"""Parses a command line, runs the command, and turns its errors into one line."""

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from .._common.cores import usable_cores
from .._io.report import as_json
from .parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    _use_compilation_cache()
    _use_all_cores()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning
            numbers, summary = options.command(options)
    except (ValueError, OSError, RuntimeError, ImportError, MemoryError) as error:
        _say("error", str(error) or "out of memory")
        return 2
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    print(as_json(numbers) if options.json else summary)
    return 1 if numbers.get("passed") is False else 0


def _say(kind: str, message: str) -> None:
    print(f"jaxspike: {kind}: {' '.join(message.split())}", file=sys.stderr)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", str(message))


def _use_all_cores() -> None:
    """JAX spreads work over devices, and sees a CPU as one unless it is told otherwise."""
    is_chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if not is_chosen and jax.config.jax_num_cpu_devices < 0:  # type: ignore[attr-defined]
        with contextlib.suppress(RuntimeError):  # JAX is running already
            jax.config.update("jax_num_cpu_devices", usable_cores())


def _use_compilation_cache() -> None:
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jaxspike"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
