"""Starts workers in their own environments, and times them in turn on the same cores."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

HERE = Path(__file__).parent
PEERS = {
    "pandas": "pandas",
    "jaxsnn": "jaxsnn==0.3.0",
    "eventax": "eventax==0.1.0",
    "glm": "numba scikit-learn",
    "nest": "nest-simulator==3.10.0",
}
ROUNDS = 5


class Side(NamedTuple):
    tool: str
    task: str
    workload: dict[str, Any]
    cores: int = 1


class Timing(NamedTuple):
    seconds: np.ndarray  # one a round
    peak_mb: float
    spikes: np.ndarray
    first_call: float  # seconds, with set-up and compilation
    gained_mb: float | None  # in the first call, after its compilation


def time_in_turn(*sides: Side, rounds: int = ROUNDS) -> list[Timing]:
    with ExitStack() as stack:
        workers = [stack.enter_context(worker(side)) for side in sides]
        replies = [[ask() for ask, _, _ in workers] for _ in range(rounds)]
    timings = []
    for index, (_, first, spikes) in enumerate(workers):
        seconds, peaks = ([x[index][key] for x in replies] for key in ("seconds", "peak_mb"))
        timings.append(Timing(np.array(seconds), max(peaks, default=np.nan), spikes, **first))
    return timings


@contextmanager
def worker(side: Side) -> Iterator[tuple[Any, dict[str, float], np.ndarray]]:
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w+") as log:
        workload, spikes = Path(folder, "workload.npz"), Path(folder, "spikes.npy")
        np.savez(workload, **side.workload)
        cores = sorted(os.sched_getaffinity(0))[: side.cores]
        settings = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0"}
        process = subprocess.Popen(
            [
                *("taskset", "--cpu-list", ",".join(map(str, cores))),
                _python(side.tool),
                HERE / f"workers/with_{side.tool}.py",
                side.task,
                workload,
                spikes,
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            env=os.environ | settings,
        )

        def reply() -> dict[str, float]:
            for line in process.stdout or ():
                if line.startswith("{"):  # not a library's banner
                    return json.loads(line)
            raise RuntimeError(f"{side.tool} failed:\n{Path(log.name).read_text()[-2000:]}")

        def ask() -> dict[str, float]:
            print(file=process.stdin, flush=True)
            return reply()

        with process:
            yield ask, reply(), np.load(spikes)


def _python(tool: str) -> Path:
    if tool not in PEERS:
        return Path(sys.executable)
    folder = Path(os.environ.get("JAXSPIKE_PEERS", HERE / ".peers")) / tool
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        packages = ["numpy", *PEERS[tool].split()]
        subprocess.run([folder / "bin/pip", "install", "--quiet", *packages], check=True)
        (folder / "installed").touch()
    return folder / "bin/python"
