"""Compiles the LIF kernel's library while jaxspike is installed.

A machine without a C++ compiler gets one from the package `ziglang`, for the build alone.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNEL = Path("jaxspike/_engine/state/kernel")
FLAGS = "-std=c++17 -O3 -g0 -shared -fPIC -pthread -fvisibility=hidden"
FLAGS += " -fno-math-errno -fno-trapping-math"  # or no loop with a `floor` or a `max` is vectorised

# A cluster's nodes may differ, so the build is not for this CPU: each process picks one of these.
BUILDS = {"baseline": ""}
if platform.machine() in ("x86_64", "AMD64"):
    BUILDS["avx2"] = "-mavx2 -mfma"

# Its default is this CPU, and it warns of each loop that it cannot vectorise.
ZIG = [sys.executable, "-m", "ziglang", "c++", "-mcpu=baseline", "-Wno-pass-failed"]


def system_compiler() -> list[str] | None:
    command = shlex.split(os.environ.get("CXX") or "c++")
    return command if shutil.which(command[0]) else None


class KernelBuild(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return [] if system_compiler() else ["ziglang"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        with ThreadPoolExecutor() as pool:
            build_data["artifacts"] += pool.map(self.compile, BUILDS)
        system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{system}")

    def compile(self, name: str) -> str:
        library = KERNEL / f"{name}.so"
        headers = Path(find_spec("jaxlib").origin).parent / "include"
        compiler = system_compiler() or ZIG
        flags = [*FLAGS.split(), *BUILDS[name].split(), "-isystem", headers]
        # A process may have the old library loaded, so that is replaced and not overwritten.
        fresh = Path(self.root, library).with_suffix(".new.so")
        subprocess.run(
            [*compiler, *flags, Path(self.root, KERNEL, "handlers.cc"), "-o", fresh], check=True
        )
        fresh.replace(Path(self.root, library))
        return library.as_posix()
