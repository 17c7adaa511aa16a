"""Progress bars, on standard error."""

import sys

from tqdm import tqdm


def progress_bar(label: str | None, total: float, unit: str, done: float = 0) -> tqdm:
    """Silent without a `label`, and in short runs. A log file gets a line only now and then."""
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
