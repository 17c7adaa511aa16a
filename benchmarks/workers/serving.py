"""What every worker does: prepare its work once, then time it whenever it is asked to.

A worker runs in its own environment, so this module needs only NumPy.
"""

import json
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

# From a workload to a function that does it once, and returns its spike times if it has any.
Prepare = Callable[[dict[str, Any]], Callable[[], Any]]


def serve(**tasks: Prepare) -> None:
    task, workload, spikes = sys.argv[1:]
    start = time.perf_counter()
    work = tasks[task]({name: array[()] for name, array in np.load(workload).items()})
    result = work()
    first_call = time.perf_counter() - start
    np.save(spikes, result.get("spikes", []))
    print(json.dumps({"first_call": first_call, "gained_mb": result.get("gained_mb")}), flush=True)
    for _ in sys.stdin:
        times, start = [], time.perf_counter()
        while time.perf_counter() < start + 0.3:
            before = time.perf_counter()
            result = work()
            times.append(result.get("seconds", time.perf_counter() - before))
        # Unlike `ru_maxrss`, this does not start from the memory of the parent.
        memory = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
        print(json.dumps({"seconds": np.median(times), "peak_mb": memory}), flush=True)
