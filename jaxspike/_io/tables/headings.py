"""The names that say what a column or an array holds.

A name only saves the user an option. A column with any other name is judged by its values, and is
never merged away unseen: see `separation`.
"""

import re
from collections.abc import Iterable
from enum import Enum

from ..._common.units import unit_named
from ..context import STEPS
from .table import Column


class Kind(Enum):
    """Each value is a pattern for a whole name, in the singular and without `_FILLERS`."""

    NEURON = r"(neuron|unit|cell|cluster|sender|node|train)(id)?|gid|clu"
    ID = r"id"
    SITE = r"channel|ch|electrode|source"  # holds one neuron or several
    GROUP = r"population|pop|probe|shank|tetrode|layer|area|region"
    SUBJECT = r"subject|animal|mouse"
    NAME = r"name"
    INDEX = r"index|indice|idx|i|n"
    ROW = r"|row|no|nr|number|unnamed \d+|spike|event"  # numbers the spikes, and not the neurons
    TRIAL = r"trial|sweep|repeat|repetition"
    SESSION = r"session|run|block|segment"
    EXAMPLE = r"sample|example"
    LABEL = r"label|class(e)?"
    TARGET = r"target|digit"
    CONDITION = r"condition|stimulus|epoch|state|phase"
    SIGNAL = r"(v|v ?m|voltage|(membrane ?)?potential|current|lfp)( mv| pa| na)?"
    MEASURE = r"(amplitude|amp|depth|width|size|quality|template)( [uμm][vm])?"  # of each spike
    NOTE = r"note|comment|remark"


# The names over the neurons' ids, from the surest to the vaguest.
NEURON_KINDS = (Kind.NEURON, Kind.ID, Kind.SITE, Kind.LABEL, Kind.NAME, Kind.INDEX)

_FILLERS = {"spike", "id", "no", "nr", "num", "number", "index", "idx", "name", "label"}
_TIME = re.compile(r"t|ts|st|(spike|spk)?time(stamp)?s?(ms|us)?")
_OTHER_UNITS = "ns|nanoseconds?|min|mins|minutes?|h|hours?|samples?|steps?|ticks?|frames?|bins?"
_SAMPLE_INDEX = ["sample", "index"]  # SpikeInterface's name for the time


def kind_of(heading: Column) -> Kind | None:
    """The kind of a heading such as `neuron`, `Unit ID` or `spike_clusters`, but not `unit 3`."""
    written = _words_of(heading)
    words = [re.sub(r"(?<![su])s$", "", word) for word in written]
    name = " ".join(word for word in words if word not in _FILLERS)
    if words and not name:  # `spike_id` numbers the spikes, but `spike_ids` has an id for each
        is_counter = words[0] == "spike" and words[-1] == written[-1] != "label"
        name = "spike" if is_counter else words[-1].replace("spike", "?")
    return next((kind for kind in Kind if re.fullmatch(kind.value, name)), None)


def columns_of(header: Iterable[Column], kinds: Iterable[Kind]) -> list[Column]:
    """The columns of these kinds, in the order of the kinds."""
    kind_by_column = {column: kind_of(column) for column in header if isinstance(column, str)}
    return [column for kind in kinds for column, own in kind_by_column.items() if own is kind]


def time_columns(header: Iterable[Column]) -> list[Column]:
    """The columns whose headings most surely name the time: `time_ms` goes before `start_time`."""
    ranks = {column: _rank_as_time(column) for column in header if isinstance(column, str)}
    best = max(ranks.values(), default=0)
    return [column for column, rank in ranks.items() if rank == best > 0]


def is_time(heading: Column) -> bool:
    return _rank_as_time(heading) > 0


def is_neuron(heading: Column) -> bool:
    return kind_of(heading) in NEURON_KINDS


def unit_of_heading(heading: Column, *, is_label: bool = False) -> str | None:
    """The unit of time that a heading states, with `STEPS` for any but s, ms and us.

    The label of a train may end like such a unit, as `cell h` does, so there it needs brackets.
    """
    words = _words_of(heading)
    bracket = re.search(r"[(\[]([^)\]]*)[)\]]\s*$", str(heading).casefold())
    if bracket and re.fullmatch(rf"{_OTHER_UNITS}|.*\d\s*[muμ]?s", bracket[1]):
        return STEPS
    if not words:
        return None
    if is_label:
        return unit_named(words[-1])
    if re.fullmatch(_OTHER_UNITS, words[-1]) or words == _SAMPLE_INDEX:
        return STEPS
    return next(filter(None, map(unit_named, reversed(words))), None)


def _rank_as_time(heading: Column) -> int:
    """Zero unless a heading names a time. One with a number, as in `time 2`, is a label."""
    words = _words_of(heading)
    if any(map(str.isdigit, words)):
        return 0
    if not (any(map(_TIME.fullmatch, words)) or (len(words) == 1 and unit_named(words[0]))):
        return int(words == _SAMPLE_INDEX)
    is_exact = all(_TIME.fullmatch(x) or unit_named(x) or x in ("spike", "spikes") for x in words)
    return 3 if is_exact else 2


def _words_of(heading: Column) -> list[str]:
    """The lower-case words of `time_s`, `Time (ms)` or `spikeTimeMs`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading if isinstance(heading, str) else "")
    return re.findall(r"[^\W_]+", spaced.casefold())
