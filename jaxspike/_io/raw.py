"""What every reader of a recording returns: trains as the file has them.

`read.py` then converts them to ms, and `Recording` checks and sorts them.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .context import listed
from .types import Spans, Train

STEPS = "steps"  # the unit of times that count samples, ticks or bins


class RawTrains(NamedTuple):
    """Trains in the file's own unit of time, not yet checked or sorted."""

    trains: Sequence[Train]
    labels: Sequence[str] | None = None
    unit: str | None = None  # "s", "ms", "us" or STEPS, if the file states it
    usual_unit: str | None = None  # that of the format, which the user may overrule
    observed: Sequence[Spans] | None = None  # when each train was recorded


def select_trains(raw: RawTrains, name: str | None) -> RawTrains:
    """Picks the train labelled `name`, or those of a list such as `1,2,5`. None picks all."""
    if name is None:
        return raw
    trains = dict(zip(map(str, raw.labels or range(len(raw.trains))), raw.trains))
    labels = [name] if name in trains else name.split(",")
    for label in labels:
        if label not in trains:
            raise ValueError(f"it has no train {label!r}, only {listed(trains)}")
    return raw._replace(trains=[trains[label] for label in labels], labels=labels)
