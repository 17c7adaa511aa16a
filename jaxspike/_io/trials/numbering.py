"""What every reader of trials returns, and how names become the numbers of classes and channels."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Real, Shaped
from natsort import natsorted

from ..context import listed
from ..ids import Codes, Ids, label_of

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


def in_numbering_order(names: Iterable[str]) -> list[str]:
    """Sorts names with `2` before `10`, and letters by their codes, accents and all.

    This fixes the number of each class and channel, on which trained networks depend.
    """
    return natsorted(sorted(names), key=lambda x: x.encode().decode("ascii", "surrogateescape"))


def as_indices(values: Sequence[object] | np.ndarray) -> tuple[Codes, list[str] | None]:
    """An index for each value, and the name of each index. Whole numbers are their own indices."""
    distinct, codes = np.unique(np.asarray(values), return_inverse=True)  # a class may be 0.5
    codes, names = Ids.from_codes(codes, list(map(label_of, distinct.tolist())))
    if all(re.fullmatch(r"[0-9]{1,9}", name) for name in names):
        return np.array(list(map(int, names)), np.int32)[codes], None
    ordered = in_numbering_order(names)
    return renumbered(codes, names, ordered, "name"), ordered


def renumbered(
    indices: Codes, names: list[str] | None, wanted: list[str] | None, what: str
) -> Codes:
    """Turns indices into `names` into those into `wanted`. None stands for 0, 1, 2 and so on."""
    if names == wanted:
        return indices
    index_of = {name: index for index, name in enumerate(wanted or ())}
    distinct, codes = np.unique(indices, return_inverse=True)
    own = [label_of(x) if names is None else names[x] for x in distinct]
    if unknown := [name for name in own if name not in index_of]:
        raise ValueError(
            f"the set that channels= comes from has no {what} {listed(unknown, 5)}, so the two "
            "cannot be numbered alike. For a numbering of its own, give int(channels)"
        )
    return np.array([index_of[name] for name in own], np.int32)[codes]
