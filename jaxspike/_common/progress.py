"""Progress bars for long jobs. They go to standard error, so they never mix with results."""

import sys

from tqdm import tqdm


def progress_bar(label: str | None, total: float, unit: str, done: float = 0) -> tqdm:
    """A bar that counts from `done` to `total`, in the given `unit`.

    It shows nothing without a `label`, or in its first second. Where nobody watches it, as in a
    log file, it writes a line only every ten seconds.
    """
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        bar_format="{l_bar}{bar}| {n:.0f}/{total:.0f} " + unit + " [{elapsed}<{remaining}]",
        disable=label is None,
        delay=1,
        mininterval=0.2 if is_watched else 10,
    )
