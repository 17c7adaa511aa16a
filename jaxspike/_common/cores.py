"""How much of the machine this process may use."""

import os


def usable_cores() -> int:
    """The number of CPU cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):  # it knows what a job scheduler has allotted
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
