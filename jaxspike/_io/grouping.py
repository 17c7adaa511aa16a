"""Sorts spikes into trains by the ids of their neurons, and turns ids into labels."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.sparse import csr_array

from .raw import RawTrains
from .types import Values

MOST_TRAINS = 1_000_000


class Ids(NamedTuple):
    """The neuron of each spike: `labels[codes[i]]` is the label of spike `i`.

    The labels are distinct, and in natural order.
    """

    codes: Int[np.ndarray, " spikes"]
    labels: list[str]

    @classmethod
    def from_values(cls, values: Shaped[np.ndarray, " spikes"]) -> "Ids":
        """Takes a whole number or a name for each spike."""
        if values.dtype.kind == "f" and not (values == np.round(values)).all():
            raise ValueError("its neuron ids are neither whole numbers nor names")
        distinct, codes = np.unique(values, return_inverse=True)
        return cls.from_codes(codes, distinct.tolist())

    @classmethod
    def from_codes(cls, codes: Int[np.ndarray, " spikes"], values: Sequence[object]) -> "Ids":
        """Takes indices into `values`, which may be in any order and spell a number in two ways."""
        require_few_trains(len(values))
        names = list(map(label_of, values))
        labels = in_natural_order(set(names))
        if names == labels:
            return cls(codes, labels)
        code_of = {label: code for code, label in enumerate(labels)}
        return cls(np.array([code_of[name] for name in names], np.int32)[codes], labels)

    def joined(self, other: "Ids") -> "Ids":
        """One id for each pair of ids that occurs, such as `3/1`."""
        count = len(other.labels)
        pairs, codes = renumber(self.codes * np.int64(count) + other.codes)
        labels = [f"{self.labels[pair // count]}/{other.labels[pair % count]}" for pair in pairs]
        return Ids.from_codes(codes, labels)


def renumber(
    codes: Int[np.ndarray, " spikes"],
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " spikes"]]:
    """Does what `np.unique(codes, return_inverse=True)` does, for codes from zero up.

    Unless the codes are huge it counts them, which needs no sort.
    """
    if codes.max(initial=0) > 10 * MOST_TRAINS:
        return np.unique(codes, return_inverse=True)
    occurs = np.bincount(codes) > 0
    return np.flatnonzero(occurs), (occurs.cumsum() - 1)[codes]


def group_by_neuron(times: Float[np.ndarray, " spikes"], ids: Ids) -> RawTrains:
    """One labelled train for each id."""
    if len(times) != len(ids.codes):
        raise ValueError(f"it has {len(times)} times but {len(ids.codes)} neuron ids")
    return RawTrains(split_by_index(times, ids.codes, len(ids.labels)), ids.labels)


def split_by_index(
    values: Float[np.ndarray, " values"], index: Int[np.ndarray, " values"], count: int
) -> list[Values]:
    """Returns `[values[index == i] for i in range(count)]`, in one pass."""
    require_few_trains(count)
    # Turning a sparse row into columns is a stable counting sort, far faster than argsort.
    row = csr_array((values, index, np.array([0, len(values)], np.int32)), (1, max(count, 1)))
    columns = row.tocsc()
    return np.split(columns.data, columns.indptr[1:-1])[:count]


def require_few_trains(count: int) -> None:
    if count > MOST_TRAINS:
        raise ValueError(f"it has {count:,} trains, over the limit of {MOST_TRAINS:,}")


def label_of(value: object) -> str:
    """An id as text, which is the same for 7, 7.0 and "7.00e+00"."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if re.fullmatch(r"[+-]?\d+[.,]\d*([eE]\+?\d{1,2})?", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text


def in_natural_order(labels: Iterable[str]) -> list[str]:
    """Sorts labels without regard to case, and numbers by their value: `n2` before `n10`."""
    return sorted(labels, key=_natural_key)


def _natural_key(label: str) -> tuple[list[str | int], str]:
    parts = re.split(r"((?:^-)?\d{1,30})", label.casefold())  # text and numbers, by turns
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label
