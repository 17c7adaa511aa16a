"""Tells what a column or an array holds from its heading or its name.

Most patterns here are matched against single lower-case words, which `words_of` gives.
"""

import re

from .._common.units import unit_named
from .raw import STEPS

_TIME = re.compile(r"t|ts|st|(spike|spk)?time(stamp)?s?(ms|us)?")
# Three kinds of heading may stand over the neurons' ids, from the surest to the vaguest.
_NEURON = re.compile(r"(neuron|unit|cell|cluster|sender|node|train)s?(ids?)?|gids?|clu")
_ID = re.compile(r"ids?|labels?|names?|channels?|ch|sources?|electrodes?")
_INDEX = re.compile(r"index|indices|idx|i|n")
_NEURON_GROUP = re.compile(
    r"(population|probe|shank|tetrode|electrode|channel|layer|area|region)s?|ch|pop"
)
_TRIAL = re.compile(r"(trial|sweep|repeat|repetition|session|run|block|epoch|subject|animal)s?")
_SIGNAL = re.compile(r"v_?m?|voltage|potential|membrane[_ ]?potential|current|lfp", re.IGNORECASE)
# Words that do not change what a heading means, as in `Trial No`.
_FILLERS = {"spike", "id", "ids", "no", "nr", "num", "number", "index", "idx", "name", "label"}
_OTHER_UNITS = "ns|nanoseconds?|min|mins|minutes?|h|hours?|samples?|steps?|ticks?|frames?|bins?"


def words_of(heading: str) -> list[str]:
    """The lower-case words of `time_s`, `Time (ms)` or `spikeTimeMs`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    return re.findall(r"[^\W_]+", spaced.casefold())


def is_time(heading: str) -> bool:
    """Whether a heading is like `time` or `ms`. One with a number, as in `time 2`, is a label."""
    words = words_of(heading)
    if any(map(str.isdigit, words)) or is_neuron(heading):
        return False
    return any(map(_TIME.fullmatch, words)) or (len(words) == 1 and bool(unit_named(words[0])))


def is_neuron(heading: str) -> bool:
    """Whether a heading is like `neuron`, `Unit ID` or `spike_clusters`, and not like `unit 3`."""
    return neuron_column([heading]) is not None


def neuron_column(header: list[str]) -> int | None:
    """The column whose heading most surely stands over the neurons' ids, if any does."""
    for pattern in (_NEURON, _ID, _INDEX):
        for column, heading in enumerate(header):
            if _matches(pattern, heading):
                return column
    return None


def may_tell_neurons_apart(heading: str) -> bool:
    """Whether a column may be a part of the id: ids often begin again in each channel or area."""
    return _matches(_NEURON_GROUP, heading) or _matches(_NEURON, heading)


def is_trial(heading: str) -> bool:
    return _matches(_TRIAL, heading)


def is_signal(heading: str) -> bool:
    """Whether a heading names a sampled quantity, as `Vm (mV)` does."""
    without_unit = re.sub(r"[ _]*([(\[]\w+[)\]]|_mv)$", "", heading, flags=re.IGNORECASE)
    return bool(_SIGNAL.fullmatch(without_unit))


def is_note(heading: str) -> bool:
    return bool(re.fullmatch(r"(note|comment|remark)s?", heading.casefold()))


def may_count_rows(heading: str) -> bool:
    """Whether a heading could stand over an index that only numbers the rows."""
    return is_unnamed(heading) or heading.casefold() in ("id", "row") or _matches(_INDEX, heading)


def is_unnamed(heading: str) -> bool:
    """Whether a heading is blank, or is what pandas writes for a blank one."""
    return not heading or bool(re.fullmatch(r"Unnamed: \d+", heading))


def unit_of_heading(heading: str, *, is_label: bool = False) -> str | None:
    """The unit of time that a heading states, with `STEPS` for any but s, ms and us.

    The label of a train may end like such a unit, as `cell h` does, so there it needs brackets.
    """
    words = words_of(heading)
    bracket = re.search(r"[(\[]([^)\]]*)[)\]]\s*$", heading.casefold())
    if bracket and re.fullmatch(rf"{_OTHER_UNITS}|.*\d\s*[muμ]?s", bracket[1]):
        return STEPS
    if not words:
        return None
    if is_label:
        return unit_named(words[-1])
    if re.fullmatch(_OTHER_UNITS, words[-1]):
        return STEPS
    return next(filter(None, map(unit_named, reversed(words))), None)


def _matches(pattern: re.Pattern[str], heading: str) -> bool:
    """Whether a heading has a word that fits the pattern, and otherwise only fillers."""
    words = words_of(heading)
    matching = set(filter(pattern.fullmatch, words))
    return bool(matching) and set(words) <= _FILLERS | matching
