"""The context that every reader is given, and the phrases that readers' messages share."""

import dataclasses
from collections.abc import Iterable


@dataclasses.dataclass(frozen=True)
class ReadContext:
    """The user's options for one file, and the notes and warnings that reading it gathers.

    `read_spikes` describes the options. A copy made by `dataclasses.replace` shares the two lists,
    so a reader can pass on other options and still lose no message.
    """

    name: str | None = None  # the NAME of FILE:NAME
    layout: str | None = None
    time: str | None = None
    neuron: tuple[str, ...] | None = None
    time_step: float | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def note(self, text: str) -> None:
        """Records how the file was read, and why. The command `inspect` shows these notes."""
        self.notes.append(text)

    def warn(self, text: str) -> None:
        """Records that something was left out, or may have been meant otherwise."""
        self.warnings.append(text)


def listed(items: Iterable[object], most: int = 30) -> str:
    """Joins the first `most` items with commas, and adds "..." if there are more."""
    names = list(map(str, items))
    return ", ".join([*names[:most], "..."] if len(names) > most else names)


def option_hint(flag: str, value: str) -> str:
    """Says how to give an option, on the command line and in Python."""
    return f"--{flag} {value} (in Python, {flag.replace('-', '_')}=...)"
