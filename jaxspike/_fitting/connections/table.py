"""The table of connections: a row for each input of each target."""

import csv
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._io.write import as_cell
from .effects import Effects

FALSE_ALARMS = 0.01  # the chance that a table with no true connection reports any
_MOST_SHOWN = 120


class Connection(NamedTuple):
    """What one spike of `source` does to the rate of `target`.

    Attributes:
        weight: The change of the logarithm of the rate, averaged over the 10 ms after the delay.
            So 0.7 about doubles the rate, and a negative weight is inhibition.
        low: The lower end of its 95% interval.
        high: The upper end.
        delay_ms: When the effect has a tenth of its height. Without a connection it means nothing.
        p: The p-value of "not connected".
    """

    source: str
    target: str
    weight: float
    low: float
    high: float
    delay_ms: float
    p: float


class Connections(list[Connection]):
    """A list of rows that prints as a table. `pandas.DataFrame` takes it as it is."""

    @property
    def threshold(self) -> float:
        """The p-value under which a pair counts as connected: 0.01 over the number of rows."""
        return FALSE_ALARMS / max(len(self), 1)

    @property
    def connected(self) -> list[Connection]:
        return [row for row in self if row.p < self.threshold]

    def __repr__(self) -> str:
        shown = self if len(self) <= _MOST_SHOWN else self.connected
        rows: list[tuple[str, ...]] = [(*Connection._fields, "")]
        for row in shown:
            sizes = (f"{x:.3f}" for x in (row.weight, row.low, row.high))
            mark = "*" * (row.p < self.threshold)
            rows.append(
                (row.source, row.target, *sizes, f"{row.delay_ms:.2f}", f"{row.p:.2g}", mark)
            )
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        verdict = (
            f"* connected, at p < {self.threshold:.2g}: {len(self.connected)} of {len(self)} pairs"
        )
        return "\n".join([*lines, verdict + "; the others are not shown" * (shown is not self)])

    def _as_csv(self) -> bytes:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(Connection._fields)
        writer.writerows(
            (as_cell(source), as_cell(target), *rest) for source, target, *rest in self
        )
        return text.getvalue().encode()


def tabulate(
    found: Sequence[Effects], sources: list[str], targets: list[str], allowed: NDArray
) -> Connections:
    table = Connections()
    for effects, target, is_allowed in zip(found, targets, allowed):
        # The best of many shapes fits noise a little. The p-value allows for that, so it decides.
        included = np.where(effects.p < 0.05, effects.weights, 0)
        ends = np.minimum(effects.lows, included), np.maximum(effects.highs, included)
        rows = np.column_stack([effects.weights, *ends, effects.latencies, effects.p]).tolist()
        table += [Connection(sources[x], target, *rows[x]) for x in np.flatnonzero(is_allowed)]
    return table
