"""Sorts spikes into trains by the ids of their neurons."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .reading import Found

MOST_TRAINS = 1_000_000


class Ids(NamedTuple):
    """A label for each spike, as a place in a list of distinct labels."""

    codes: NDArray
    labels: list[str]

    @classmethod
    def of(cls, values: NDArray) -> "Ids":
        if values.dtype.kind == "f" and not (values == np.round(values)).all():
            raise ValueError("its neuron ids are neither whole numbers nor names")
        distinct, codes = np.unique(values, return_inverse=True)
        return cls.named(codes, distinct.tolist())

    @classmethod
    def named(cls, codes: NDArray, values: Sequence[Any]) -> "Ids":
        """In natural order, with one label for the spellings of a number."""
        require_few_trains(len(values))
        names = list(map(label_of, values))
        labels = in_natural_order(set(names))
        if names == labels:
            return cls(codes, labels)
        rank = {label: place for place, label in enumerate(labels)}
        return cls(np.array([rank[name] for name in names], np.int32)[codes], labels)

    def joined(self, other: "Ids") -> "Ids":
        """One id for each pair that occurs, such as `3/1`."""
        count = len(other.labels)
        pairs, codes = distinct_keys(self.codes * np.int64(count) + other.codes)
        return Ids.named(
            codes, [f"{self.labels[x // count]}/{other.labels[x % count]}" for x in pairs]
        )


def distinct_keys(keys: NDArray) -> tuple[NDArray, NDArray]:
    """`np.unique` with the inverse, for whole numbers from zero."""
    if keys.max(initial=0) > 10 * MOST_TRAINS:
        return np.unique(keys, return_inverse=True)
    occurs = np.bincount(keys) > 0  # needs no sort
    return np.flatnonzero(occurs), (occurs.cumsum() - 1)[keys]


def group_by_neuron(times: NDArray, ids: Ids) -> Found:
    if len(times) != len(ids.codes):
        raise ValueError(f"it has {len(times)} times but {len(ids.codes)} neuron ids")
    return Found(split_by_index(times, ids.codes, len(ids.labels)), ids.labels)


def split_by_index(times: NDArray, index: NDArray, count: int) -> list[NDArray]:
    require_few_trains(count)
    # Turning a sparse row into columns is a stable counting sort, far faster than argsort.
    row = csr_array((times, index, np.array([0, len(times)], np.int32)), (1, max(count, 1)))
    columns = row.tocsc()
    return np.split(columns.data, columns.indptr[1:-1])[:count]


def require_few_trains(count: int) -> None:
    if count > MOST_TRAINS:
        raise ValueError(f"it has {count:,} trains, over the limit of {MOST_TRAINS:,}")


def label_of(value: Any) -> str:
    """The same label for 7, 7.0 and "7.00e+00"."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if re.fullmatch(r"[+-]?\d+[.,]\d*([eE]\+?\d{1,2})?", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text


def in_natural_order(labels: Iterable[str]) -> list[str]:
    return sorted(labels, key=_natural)


def _natural(label: str) -> tuple:
    parts = re.split(r"((?:^-)?\d{1,30})", label.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], label
