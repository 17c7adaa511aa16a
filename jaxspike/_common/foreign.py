"""Optional packages, and the containers in which Neo and pynapple keep spike trains."""

import importlib
from typing import Any

import numpy as np


def optional(name: str) -> Any:
    """Imports the package of the extra with this name."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs the {name} extra: pip install {name}") from error


def trains_and_labels(source: Any) -> tuple[Any, Any]:
    """Opens a Neo segment or a pynapple group. Labels are None where there are none."""
    kind = type(source).__name__
    if comes_from(source, "pynapple"):
        if kind == "TsGroup":
            return [source[x] for x in source.index], list(source.index)
        if kind == "IntervalSet":
            raise ValueError(
                "a pynapple IntervalSet holds no spikes: pass a TsGroup or a Ts, as in "
                "group.restrict(intervals)"
            )
        return [source], None
    if hasattr(source, "rescale") and np.ndim(source) == 1:
        source = [source]
    if comes_from(source, "neo"):
        source = _neo_trains(source, kind)
    if isinstance(source, list) and source and comes_from(source[0], "neo"):
        names = [getattr(train, "name", None) for train in source]
        return source, names if all(names) and len(set(names)) == len(names) else None
    return source, getattr(source, "labels", None)


def _neo_trains(source: Any, kind: str) -> list[Any]:
    if hasattr(source, "segments"):
        raise ValueError(
            f"a Neo {kind} holds segments, each with its own time: pass one, as in "
            "block.segments[0]"
        )
    if kind != "SpikeTrainList" and not hasattr(source, "spiketrains"):
        raise ValueError(f"a Neo {kind} holds no spike trains: pass a Segment or SpikeTrains")
    return list(getattr(source, "spiketrains", source))


def holds_trains(source: Any) -> bool:
    """Whether it is a Neo segment or a pynapple group."""
    return type(source).__name__ in ("Segment", "SpikeTrainList", "TsGroup")


def as_pairs(spans: Any) -> Any:
    """The starts and ends of a pynapple `IntervalSet`, in ms. Anything else stays as it is."""
    if comes_from(spans, "pynapple") and type(spans).__name__ == "IntervalSet":
        return 1000 * np.column_stack([spans.start, spans.end])
    return spans


def comes_from(value: Any, package: str) -> bool:
    return type(value).__module__.split(".")[0] == package
