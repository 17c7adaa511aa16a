"""What the heading of a column, or the name of an array, says that it holds."""

import re

from .._common.units import unit_named
from .reading import STEPS

_TIME = re.compile(r"t|ts|st|(spike|spk)?time(stamp)?s?(ms|us)?")
_NEURONS = (  # the more specific first
    re.compile(r"(neuron|unit|cell|cluster|sender|node|train)s?(ids?)?|gids?|clu"),
    re.compile(r"ids?|labels?|names?|channels?|ch|sources?|electrodes?"),
    re.compile(r"index|indices|idx|i|n"),
)
_GROUP = re.compile(
    r"(population|probe|shank|tetrode|electrode|channel|layer|area|region)s?|ch|pop"
)
_TRIAL = re.compile(r"(trial|sweep|repeat|repetition|session|run|block|epoch|subject|animal)s?")
_SIGNAL = re.compile(r"v_?m?|voltage|potential|membrane[_ ]?potential|current|lfp", re.IGNORECASE)
_FILLERS = {"spike", "id", "ids", "no", "nr", "num", "number", "index", "idx", "name", "label"}
_OTHER_UNITS = "ns|nanoseconds?|min|mins|minutes?|h|hours?|samples?|steps?|ticks?|frames?|bins?"


def words_of(heading: str) -> list[str]:
    """The lower-case words of `time_s`, `Time (ms)` or `spikeTimeMs`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    return re.findall(r"[^\W_]+", spaced.casefold())


def is_time(heading: str) -> bool:
    words = words_of(heading)
    if any(map(str.isdigit, words)) or neuron_column([heading]) is not None:
        return False
    return any(map(_TIME.fullmatch, words)) or (len(words) == 1 and bool(unit_named(words[0])))


def neuron_column(header: list[str]) -> int | None:
    """A heading such as `neuron`, `Unit ID` or `spike_clusters`, but not `unit 3` or `cell A`."""
    places = (x for pattern in _NEURONS for x, name in enumerate(header) if _names(pattern, name))
    return next(places, None)


def may_tell_neurons_apart(heading: str) -> bool:
    """Ids often begin again in each channel or population."""
    return _names(_GROUP, heading) or _names(_NEURONS[0], heading)


def is_trial(heading: str) -> bool:
    return _names(_TRIAL, heading)


def is_signal(heading: str) -> bool:
    return bool(_SIGNAL.fullmatch(re.sub(r"[ _]*([(\[]\w+[)\]]|_mv)$", "", heading, flags=re.I)))


def is_note(heading: str) -> bool:
    return bool(re.fullmatch(r"(note|comment|remark)s?", heading.casefold()))


def may_count_rows(heading: str) -> bool:
    """As an index is headed."""
    return (
        is_unnamed(heading) or heading.casefold() in ("id", "row") or _names(_NEURONS[2], heading)
    )


def is_unnamed(heading: str) -> bool:
    return not heading or bool(re.fullmatch(r"Unnamed: \d+", heading))


def unit_of_heading(heading: str, *, is_label: bool = False) -> str | None:
    """`STEPS` for any unit but s, ms and us. In a label, as in `cell h`, that needs brackets."""
    words = words_of(heading)
    bracket = re.search(r"[(\[]([^)\]]*)[)\]]\s*$", heading.casefold())
    if bracket and re.fullmatch(rf"{_OTHER_UNITS}|.*\d\s*[muμ]?s", bracket[1]):
        return STEPS
    if is_label:
        return unit_named(words[-1]) if words else None
    if any(re.fullmatch(_OTHER_UNITS, word) for word in words[-1:]):
        return STEPS
    return next(filter(None, map(unit_named, reversed(words))), None)


def _names(pattern: re.Pattern, heading: str) -> bool:
    words = words_of(heading)
    matching = set(filter(pattern.fullmatch, words))
    return bool(matching) and set(words) <= _FILLERS | matching
