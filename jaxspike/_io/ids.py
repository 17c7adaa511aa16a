"""The ids of neurons and trials: turns them into labels, and sorts spikes by them."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped
from natsort import natsorted, ns
from scipy.sparse import csr_array

Codes = Int[np.ndarray, " _rows"]

MOST_TRAINS = 1_000_000


class Ids(NamedTuple):
    """The id in each row: `labels[codes[i]]` is that of row `i`, and the code -1 means none.

    The labels are distinct, and in natural order.
    """

    codes: Codes
    labels: list[str]

    @classmethod
    def from_values(cls, values: Shaped[np.ndarray, " rows"]) -> "Ids":
        """Takes a whole number or a name for each row."""
        distinct, codes = np.unique(values, return_inverse=True)
        require_whole_ids(distinct)
        return cls.from_codes(codes, list(map(label_of, distinct.tolist())))

    @classmethod
    def from_codes(cls, codes: Codes, names: Sequence[str]) -> "Ids":
        """Takes indices into `names`, which may be in any order and may repeat."""
        require_few_trains(len(names))
        labels = in_natural_order(set(names))
        if labels == names:
            return cls(codes.astype(np.int32, copy=False), labels)
        code_of = {label: code for code, label in enumerate(labels)}
        return cls(np.array([*map(code_of.get, names), -1], np.int32)[codes], labels)

    @classmethod
    def constant(cls, rows: int) -> "Ids":
        """The same id in each row, with an empty label that vanishes when it is joined."""
        return cls(np.zeros(rows, np.int32), [""])

    def pairs(self, other: "Ids") -> tuple[Int[np.ndarray, " pairs"], Codes]:
        """A number for each pair of ids that occurs, and the index among those of each row's."""
        codes, pairs = factorize(self.codes * np.int64(len(other.labels)) + other.codes)
        return pairs, codes

    def joined(self, other: "Ids") -> "Ids":
        """One id for each pair of ids that occurs, such as `3/1`."""
        pairs, codes = self.pairs(other)
        parts = (divmod(pair, len(other.labels)) for pair in pairs.tolist())
        names = ["/".join(filter(None, (self.labels[x], other.labels[y]))) for x, y in parts]
        return Ids.from_codes(codes, names)

    def split(self, values: Shaped[np.ndarray, " rows"]) -> list[Shaped[np.ndarray, " _rows"]]:
        """The values of each id, in the order of their rows. Every row must have an id."""
        if len(values) != len(self.codes) or self.codes.min(initial=0) < 0:
            raise ValueError(f"it has {len(values)} times but {(self.codes >= 0).sum()} ids")
        # Turning a sparse row into columns is a stable counting sort, far faster than argsort.
        bounds, count = np.array([0, len(values)], np.int32), len(self.labels)
        columns = csr_array((values, self.codes, bounds), (1, max(count, 1))).tocsc()
        return np.split(columns.data, columns.indptr[1:-1])[:count]


def factorize(values: Codes) -> tuple[Codes, Int[np.ndarray, " distinct"]]:
    """The index of each integer among the distinct ones, and those. Small ones need no sorting."""
    highest = int(values.max(initial=0))
    if values.min(initial=0) < 0 or highest > 10 * MOST_TRAINS:
        distinct, codes = np.unique(values, return_inverse=True)
        return codes, distinct
    occurs = np.zeros(highest + 1, bool)
    occurs[values] = True
    codes = values if occurs.all() else (occurs.cumsum(dtype=np.int32) - 1)[values]
    return codes, np.flatnonzero(occurs)


def are_disjoint(stretches: Sequence[np.ndarray]) -> bool:
    """Whether each of these sets of times is over before another begins."""
    spans = sorted((times.min(), times.max()) for times in stretches if len(times))
    starts, ends = np.reshape(spans, (-1, 2)).T
    return bool((starts[1:] > ends[:-1]).all())


def require_whole_ids(distinct: np.ndarray) -> None:
    if distinct.dtype.kind == "f" and not (distinct == np.round(distinct)).all():
        raise ValueError("its ids are neither whole numbers nor names")


def require_few_trains(count: int) -> None:
    if count > MOST_TRAINS:
        raise ValueError(f"it has {count:,} trains, over the limit of {MOST_TRAINS:,}")


def label_of(value: object) -> str:
    """An id as text, which is the same for 7, 7.0 and "7.00e+00"."""
    text = (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
    if not re.fullmatch(r"[+-]?\d+([.,]\d*([eE]\+?\d\d?)?|[eE]\+\d\d)", text):
        return text
    number = float(text.replace(",", "."))
    if abs(number) >= 2**53:
        raise ValueError(f"the id {text} has lost its last digits: store ids as integers or text")
    return str(int(number)) if number.is_integer() else text


def in_natural_order(labels: Iterable[str]) -> list[str]:
    """Sorts labels without regard to case, and numbers by their value: `n2` before `n10`."""
    labels = sorted(labels)
    if all(re.fullmatch(r"-?\d{1,30}", label) for label in labels):
        return sorted(labels, key=int)
    return natsorted(labels, alg=ns.IGNORECASE)
