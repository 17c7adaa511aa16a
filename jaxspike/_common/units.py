"""The names of units of time, as command-line flags and the headers of files spell them.

Values that carry their own unit, such as Neo's, are converted in `times`.
"""

import re

MILLISECONDS = {"s": 1000.0, "ms": 1.0, "us": 0.001}  # in one of each unit

_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|milli-?seconds?",
    "us": "[uμ]s|[uμ]secs?|micro-?seconds?",
}


def unit_named(word: str) -> str | None:
    """The key of `MILLISECONDS` that a word such as "Seconds" or "µs" spells, if any."""
    word = word.strip().casefold()
    for unit, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, word):
            return unit
    return None


def require_unit(unit: str | None) -> None:
    if unit not in (None, *MILLISECONDS):
        raise ValueError(f"unit must be s, ms or us, but got {unit!r}")


def settle_unit(in_file: str | None, given: str | None, usual: str | None = None) -> str:
    """Decides the unit of a file's times, or raises if it is unknown or contradicted.

    Args:
        in_file: The unit that the file states, if any.
        given: The unit that the user gave, if any.
        usual: The custom of the file's format, which counts only if no other unit is known.
    """
    if in_file and given and in_file != given:
        raise ValueError(f"its times are in {in_file}, but the unit given is {given}")
    unit = in_file or given or usual
    if unit is None:
        raise ValueError(
            'it does not state its unit of time: give --unit s, ms or us (in Python, unit="s")'
        )
    return unit
