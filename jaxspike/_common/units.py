"""Units of time, as flags and headers spell them."""

import re

MILLISECONDS = {"s": 1000.0, "ms": 1.0, "us": 0.001}

_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|milli-?seconds?",
    "us": "[uμ]s|[uμ]secs?|micro-?seconds?",
}


def unit_named(word: str) -> str | None:
    """The unit that a word spells, if any."""
    word = word.strip().casefold()
    return next((unit for unit, spelt in _SPELLINGS.items() if re.fullmatch(spelt, word)), None)


def require_unit(unit: str | None) -> None:
    if unit not in (None, *MILLISECONDS):
        raise ValueError(f"unit must be s, ms or us, but got {unit!r}")


def settle_unit(in_file: str | None, given: str | None, usual: str | None = None) -> str:
    """The `usual` unit of a format counts only if no other is known."""
    if in_file and given and in_file != given:
        raise ValueError(f"its times are in {in_file}, but the unit given is {given}")
    unit = in_file or given or usual
    if unit is None:
        raise ValueError(
            'it does not state its unit of time: give --unit s, ms or us (in Python, unit="s")'
        )
    return unit
