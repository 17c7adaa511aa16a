"""What every reader is given, what it returns, and the phrases that their messages share."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._common.times import positive_time
from .._common.units import MILLISECONDS, require_unit, settle_unit

# An axis whose name begins with an underscore may have another length in each array.
Values = Float[np.ndarray, " _values"]  # spike times, or numbers that may turn out to be
Spans = Float[np.ndarray, "_intervals 2"]  # the start and the end of each interval of time
Names = str | int | Sequence[str | int]  # of columns or arrays

STEPS = "steps"  # the unit of times that count samples, ticks or bins
MOST_VALUES = 500_000_000
EVENT_LAYOUTS = ("time,neuron", "neuron,time")  # one spike a row
TRAIN_LAYOUTS = ("rows", "columns")  # one train in each
LAYOUTS = (*EVENT_LAYOUTS, *TRAIN_LAYOUTS)


@dataclasses.dataclass(frozen=True)
class ReadContext:
    """The user's options for one file, and the notes and warnings that reading it gathers.

    `read_spikes` and `read_trials` describe the options. A copy made by `dataclasses.replace`
    shares the two lists, so a reader can pass on other options and still lose no message.
    """

    name: str | None = None  # the NAME of FILE:NAME
    unit: str | None = None
    time_step: float | None = None
    layout: str | None = None
    time: str | None = None
    neuron: tuple[str, ...] | None = None  # empty if the user says that there are no ids
    trial: tuple[str, ...] | None = None
    label: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def checked(
        cls,
        unit: str | None,
        time_step: float | None,
        time: str | int | None,
        neuron: Names | None,
    ) -> "ReadContext":
        """Takes the options that recordings and trials share, as a user gives them."""
        require_unit(unit)
        if time_step is not None and unit is not None:
            raise ValueError("give either unit or time_step, which is the unit in ms")
        return cls(
            unit=unit,
            time_step=None if time_step is None else positive_time(time_step, "time_step"),
            time=None if time is None else str(time),
            neuron=as_names(neuron),
        )

    def note(self, text: str) -> None:
        """Records how the file was read, and why. The command `inspect` shows these notes."""
        self.notes.append(text)

    def warn(self, text: str) -> None:
        """Records that the file holds something that the result does not show."""
        self.warnings.append(text)

    def milliseconds_per_unit(self, stated: str | None, usual: str | None) -> float:
        """Settles the unit from what the file states, what the user gave, and what is usual."""
        if self.time_step is not None:
            if stated not in (None, STEPS):
                raise ValueError(f"its times are in {stated}, so give no time_step")
            self.note(f"its times count steps of {self.time_step:g} ms, as given")
            return self.time_step
        if stated == STEPS:
            raise ValueError(
                "its times are not in s, ms or us, but in steps or another unit: give the ms in "
                f"one of those as {option_hint('time-step', 'MS')}, in place of the unit"
            )
        settled = settle_unit(stated, self.unit, usual)
        why = "as it states" if stated else "as given" if self.unit else "as is usual in its format"
        self.note(f"its times are in {settled}, {why}")
        return MILLISECONDS[settled]


class RawTrains(NamedTuple):
    """Trains in the file's own unit of time, not yet checked or sorted."""

    trains: Sequence[Values]
    labels: Sequence[str] | None = None
    unit: str | None = None  # "s", "ms", "us" or STEPS, if the file states it
    usual_unit: str | None = None  # that of the format, which the user may overrule
    observed: Sequence[Spans] | None = None  # when each train was recorded

    def selected(self, name: str | None) -> "RawTrains":
        """The train labelled `name`, or those of a list such as `1,2,5`. None picks all."""
        if name is None:
            return self
        index_of = {str(x): index for index, x in enumerate(self.labels or range(len(self.trains)))}
        labels = [name] if name in index_of else name.split(",")
        for label in labels:
            if label not in index_of:
                raise ValueError(f"it has no train {label!r}, only {listed(index_of)}")
        return self._replace(labels=list(index_of)).picked([index_of[x] for x in labels])

    def picked(self, indices: list[int]) -> "RawTrains":
        return self._replace(
            trains=[self.trains[index] for index in indices],
            labels=self.labels and [self.labels[index] for index in indices],
            observed=self.observed and [self.observed[index] for index in indices],
        )


def as_names(option: Names | None) -> tuple[str, ...] | None:
    """The names in an option, which may be a list or have commas between them."""
    if option is None:
        return None
    names = option if isinstance(option, list | tuple) else str(option).split(",")
    return tuple(filter(None, map(str, names)))


def require_few_values(count: float) -> None:
    """Refuses more values than memory is likely to hold. Call it before loading them."""
    if count > MOST_VALUES:
        raise ValueError(f"it has {count:,.0f} values, over the limit of {MOST_VALUES:,}")


def listed(items: Iterable[object], most: int = 30) -> str:
    """Joins the first `most` items with commas, and adds "..." if there are more."""
    names = list(map(str, items))
    return ", ".join([*names[:most], "..."] if len(names) > most else names)


def option_hint(flag: str, value: str) -> str:
    """Says how to give an option, on the command line and in Python."""
    return f"--{flag} {value} (in Python, {flag.replace('-', '_')}=...)"
