"""Experiment 2b by the C program `reference/online_baseline.c` under JAXSPIKE_SHARED."""

import atexit
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from serving import serve


def online(load: dict[str, Any]) -> Callable[[], Any]:
    source = Path(os.environ["JAXSPIKE_SHARED"], "reference", "online_baseline.c")
    program = Path(tempfile.mkdtemp(), "baseline")
    atexit.register(shutil.rmtree, program.parent)
    flags = ["-O3", "-march=native", "-ffast-math"]
    subprocess.run(["cc", *flags, source, "-o", program, "-lm"], check=True)

    def work() -> dict[str, Any]:
        printed = subprocess.check_output([program, str(load["pairs"]), str(load["updates"])])
        rate = json.loads(printed)["updates_per_second"]
        return {"seconds": load["pairs"] * load["updates"] / rate}

    return work


serve(online=online)
