"""The table of connections: a row for each input of each target.

It is what `Fit.connections` holds, and what `connections.csv` is written from.
"""

import csv
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._io.write import as_cell
from .effects import Effects

FALSE_ALARMS = 0.01  # the chance that a table with no true connection reports any
_MOST_SHOWN = 120  # rows; a longer table prints only its connected pairs


class Connection(NamedTuple):
    """What one spike of `source` does to the rate of `target`.

    Attributes:
        source: The label of the input.
        target: The label of the neuron that was fitted.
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
    """A list of `Connection` rows that prints as a table. `pandas.DataFrame` takes it as it is.

    A pair counts as connected under Bonferroni's correction:

        p < 0.01 / the number of rows

    So a table without any true connection reports one about once in a hundred.
    """

    @property
    def threshold(self) -> float:
        """The p-value under which a pair counts as connected: 0.01 over the number of rows."""
        return FALSE_ALARMS / max(len(self), 1)

    @property
    def connected(self) -> list[Connection]:
        """The rows whose p-value is under the `threshold`."""
        return [row for row in self if row.p < self.threshold]

    def __repr__(self) -> str:
        shown = self if len(self) <= _MOST_SHOWN else self.connected
        rows: list[tuple[str, ...]] = [(*Connection._fields, "")]
        for row in shown:
            sizes = (f"{size:.3f}" for size in (row.weight, row.low, row.high))
            star = "*" if row.p < self.threshold else ""
            rows.append(
                (row.source, row.target, *sizes, f"{row.delay_ms:.2f}", f"{row.p:.2g}", star)
            )
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
        verdict = (
            f"* connected, at p < {self.threshold:.2g}: {len(self.connected)} of {len(self)} pairs"
        )
        if shown is not self:
            verdict += "; the others are not shown"
        return "\n".join([*lines, verdict])

    def _as_csv(self) -> bytes:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(Connection._fields)
        writer.writerows(
            row._replace(source=as_cell(row.source), target=as_cell(row.target)) for row in self
        )
        return text.getvalue().encode()


def tabulate(
    effects_by_target: Sequence[Effects],
    sources: list[str],
    targets: list[str],
    allowed: Bool[np.ndarray, "targets inputs"],
) -> Connections:
    """A row for each allowed pair, target by target. `sources` and `targets` are the labels."""
    table = Connections()
    for effects, target, is_allowed in zip(effects_by_target, targets, allowed):
        # The best of many shapes fits noise a little. The p-value allows for that, so it decides:
        # the interval is widened to hold the weight if p is under 0.05, and otherwise to hold zero.
        included = np.where(effects.p < 0.05, effects.weights, 0)
        lows, highs = np.minimum(effects.lows, included), np.maximum(effects.highs, included)
        table += [
            Connection(
                source=sources[index],
                target=target,
                weight=float(effects.weights[index]),
                low=float(lows[index]),
                high=float(highs[index]),
                delay_ms=float(effects.latencies[index]),
                p=float(effects.p[index]),
            )
            for index in np.flatnonzero(is_allowed)
        ]
    return table
