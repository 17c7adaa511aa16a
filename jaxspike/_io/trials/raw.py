"""What every reader of trials returns, and how names become the numbers of classes and channels."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Real, Shaped

from ..grouping import label_of

RawTrial = tuple[Real[np.ndarray, " _spikes"], Real[np.ndarray, " _spikes"]]  # times and channels


class RawTrials(NamedTuple):
    """Trials in the source's own unit of time, not yet checked or sorted."""

    trials: Sequence[RawTrial]
    labels: Sequence[object] | Shaped[np.ndarray, "..."] | None = None  # integers or names
    unit: str | None = None  # if the source states it
    usual_unit: str | None = None  # that of the format, which the user may overrule
    channels: int | None = None  # their number, if the source states it
    classes: list[str] | None = None  # the name of each class, if the labels are integers
    ids: list[str] | None = None  # the name of each trial
    channel_names: list[str] | None = None


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sorts names with `2` before `10`.

    Unlike `grouping.in_natural_order`, it heeds case and knows no minus sign. It fixes the number
    of each class and channel, on which trained networks depend.
    """

    def key(name: str) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]+)", name)  # text and numbers, by turns
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], name

    return sorted(names, key=key)


def as_indices(
    values: Sequence[object] | Shaped[np.ndarray, " values"],
) -> tuple[Int[np.ndarray, " values"], list[str] | None]:
    """Returns an index for each value, and the name of each index.

    Whole numbers from zero up are their own indices, and then there are no names.
    """
    distinct, codes = np.unique(np.asarray(values), return_inverse=True)
    names = list(map(label_of, distinct))
    if all(re.fullmatch(r"[0-9]{1,9}(\.0*)?", name) for name in names):
        return np.array([int(float(name)) for name in names], np.int32)[codes], None
    ordered = in_natural_order(names)
    index_of = {name: index for index, name in enumerate(ordered)}
    return np.array([index_of[name] for name in names], np.int32)[codes], ordered
