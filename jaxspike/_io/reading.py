"""What the user asks of a reader, and what the reader found and has to say."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

STEPS = "steps"  # the unit of times that count samples, ticks or bins


@dataclasses.dataclass(frozen=True)
class Reading:
    """One reading of one file. See `read_spikes` for the options."""

    name: str | None = None  # of FILE:NAME
    layout: str | None = None
    time: str | None = None
    neuron: tuple[str, ...] | None = None
    time_step: float | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def asking(self, **options: Any) -> "Reading":
        """With other options, but the same lists of notes and warnings."""
        return dataclasses.replace(self, **options)

    def note(self, text: str) -> None:
        """Says how the file was read, and why. `inspect` shows these."""
        self.notes.append(text)

    def warn(self, text: str) -> None:
        """For whatever was left out, or may have been meant otherwise."""
        self.warnings.append(text)


class Found(NamedTuple):
    """Trains in the file's own unit."""

    trains: Sequence[NDArray]
    labels: Sequence[Any] | None = None
    unit: str | None = None  # if the file states it
    usual_unit: str | None = None  # that of its format, unless the user gives another
    observed: Sequence[NDArray] | None = None  # for each train, pairs of times


def select(found: Found, name: str | None) -> Found:
    """The train with this label, or the trains of a list such as `1,2,5`."""
    if name is None:
        return found
    trains = dict(zip(map(str, found.labels or range(len(found.trains))), found.trains))
    labels = [name] if name in trains else name.split(",")
    for label in labels:
        if label not in trains:
            raise ValueError(f"it has no train {label!r}, only {listed(trains)}")
    return found._replace(trains=[trains[label] for label in labels], labels=labels)


def listed(items: Iterable[Any], most: int = 30) -> str:
    names = list(map(str, items))
    return ", ".join(names[:most] + ["..."] * (len(names) > most))


def option(flag: str, value: str) -> str:
    """How to give an option, on the command line and in Python."""
    return f"--{flag} {value} (in Python, {flag.replace('-', '_')}=...)"
