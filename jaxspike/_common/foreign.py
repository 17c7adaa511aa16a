"""Imports optional packages, and opens the containers in which Neo and pynapple keep spike trains.

Their objects are recognised by the names of their modules and classes, so that neither package
has to be installed or imported.
"""

import importlib
from types import ModuleType

import numpy as np

from .checks import Unchecked


def import_extra(name: str) -> ModuleType:
    """Imports the package of the extra with this name, or says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs the {name} extra: pip install {name}") from error


def trains_and_labels(source: Unchecked) -> tuple[Unchecked, Unchecked]:
    """The trains in a container of Neo or pynapple, and their labels or None.

    The trains keep their units. One train with a unit becomes a list of one, and any other source
    is returned as it is.
    """
    if comes_from(source, "pynapple"):
        return _pynapple_trains_and_labels(source)
    if hasattr(source, "rescale") and np.ndim(source) == 1:  # one train of Neo or quantities
        source = [source]
    if comes_from(source, "neo"):
        source = _neo_trains(source)
    if isinstance(source, list) and source and comes_from(source[0], "neo"):
        names = [getattr(train, "name", None) for train in source]
        are_labels = all(names) and len(set(names)) == len(names)
        return source, names if are_labels else None
    return source, getattr(source, "labels", None)


def _pynapple_trains_and_labels(source: Unchecked) -> tuple[list[Unchecked], list[object] | None]:
    kind = type(source).__name__
    if kind == "TsGroup":
        # A member's index is its times, without any values such as the spikes' amplitudes.
        return [source[label].index for label in source.index], list(source.index)
    if kind == "IntervalSet":
        raise ValueError(
            "a pynapple IntervalSet holds no spikes: pass a TsGroup or a Ts, as in "
            "group.restrict(intervals)"
        )
    return [source], None


def _neo_trains(source: Unchecked) -> list[Unchecked]:
    kind = type(source).__name__
    if hasattr(source, "segments"):
        raise ValueError(
            f"a Neo {kind} holds segments, each with its own time: pass one, as in "
            "block.segments[0]"
        )
    if kind != "SpikeTrainList" and not hasattr(source, "spiketrains"):
        raise ValueError(f"a Neo {kind} holds no spike trains: pass a Segment or SpikeTrains")
    return list(source.spiketrains if hasattr(source, "spiketrains") else source)


def holds_trains(source: object) -> bool:
    """Whether it is a container of several trains: a Neo segment or list, or a pynapple group."""
    return type(source).__name__ in ("Segment", "SpikeTrainList", "TsGroup")


def as_pairs(spans: Unchecked) -> Unchecked:
    """The starts and ends of a pynapple `IntervalSet`, in ms. Anything else stays as it is."""
    if comes_from(spans, "pynapple") and type(spans).__name__ == "IntervalSet":
        return 1000 * np.column_stack([spans.start, spans.end])
    return spans


def comes_from(value: object, package: str) -> bool:
    """Whether the value's class is defined in this top-level package."""
    return type(value).__module__.split(".")[0] == package
