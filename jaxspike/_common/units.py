"""Units of time, as flags and headers spell them."""

import re

MILLISECONDS = {"s": 1000.0, "ms": 1.0, "us": 0.001}

_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|milli-?seconds?",
    "us": "[uμ]s|[uμ]secs?|micro-?seconds?",
}
_OTHER_UNITS = "ns|nanoseconds?|min|mins|minutes?|h|hours?|samples?|steps?|ticks?|frames?"


def unit_named(word: str) -> str | None:
    """The unit that a word spells, if any."""
    word = word.strip().casefold()
    return next((unit for unit, spelt in _SPELLINGS.items() if re.fullmatch(spelt, word)), None)


def words_of(heading: str) -> list[str]:
    """The lower-case words of `time_s`, `Time (ms)` or `spikeTimeMs`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    return re.findall(r"[^\W_]+", spaced.casefold())


def unit_of_heading(heading: str) -> str | None:
    words = words_of(heading)
    if len(words) > 1 and re.fullmatch(_OTHER_UNITS, words[-1]):
        raise ValueError(f"the column {heading!r} is not in s, ms or us: convert it first")
    return unit_named(words[-1]) if words else None


def require_unit(unit: str | None) -> None:
    if unit not in (None, *MILLISECONDS):
        raise ValueError(f"unit must be s, ms or us, but got {unit!r}")


def settle_unit(in_file: str | None, given: str | None) -> str:
    if in_file and given and in_file != given:
        raise ValueError(f"its times are in {in_file}, but the unit given is {given}")
    unit = in_file or given
    if unit is None:
        raise ValueError(
            'it does not state its unit of time: give --unit s, ms or us (in Python, unit="s")'
        )
    return unit
