"""Finds the one layout that fits the values of a table without headings, or refuses the table."""

import re
from collections.abc import Sequence
from itertools import chain

import numpy as np
from jaxtyping import Float

from ..context import EVENT_LAYOUTS, TRAIN_LAYOUTS, option_hint
from .bins import are_counts, raster_error
from .lines import filled, has_gaps, without_padding
from .table import Column, Table, ascends, has_repeats, is_whole, is_word, numbers, sample

_Corner = Float[np.ndarray, "rows columns"]  # the top left of a table, by which it is judged
_ROWS, _COLUMNS = 5000, 200


def detect_layout(table: Table, columns: list[Column]) -> str:
    if len(columns) == 1:
        return "columns"
    written = [sample(table.cells[column]) for column in columns[:2]]
    if len(columns) == 2 and (order := _order_by_spelling(*written)):
        return order
    corner = numbers(table.cells[columns[:_COLUMNS]].iloc[:_ROWS])
    ordered = [x for x, lines in zip(TRAIN_LAYOUTS, (corner, corner.T)) if _are_ordered(lines)]
    if is_two_rows(table):
        rows = without_padding(list(corner)) if is_whole(corner) else corner
        if any(is_whole(row) and has_repeats(row) for row in rows):
            corner, ordered = corner.T, []
    if _is_raster(corner, is_ordered=bool(ordered)):
        raise raster_error(f" and {option_hint('layout', 'rows or columns')}, along the neurons")

    orders = _possible_orders(corner[(corner < np.inf).any(1)])
    if len(orders) == 1:
        times, ids = map(filled, corner.T if orders == ["time,neuron"] else corner.T[::-1])
        # 12,5 may also be one time with a decimal comma.
        if table.separator == "," and all(x.lstrip("-").isdecimal() for x in chain(*written)):
            decimals = np.array([f"{x}.{y.lstrip('-')}" for x, y in zip(*written)], float)
            if orders == ["time,neuron"] or (ascends(decimals) and len(decimals) > 20):
                raise ambiguity(orders)
        # The ids may also be a second train, or the zeros that pad an empty one.
        (train,) = without_padding([ids])
        is_rising = (np.diff(train) > 0).all() and (ascends(times) or len(train) < len(ids))
        if is_rising and (len(train) or "0" not in chain(*written)):
            raise ambiguity([*orders, *(ordered or ["columns"])])
        if not ordered or has_repeats(ids) or ids.max() <= len(ids):
            return orders[0]
    if not orders and len(corner) == 1 and isinstance(columns[0], int):
        ordered = ["rows"]
    if orders or len(ordered) != 1:
        raise ambiguity(orders + ordered or TRAIN_LAYOUTS)
    if ordered == ["rows"]:
        _refuse_stray_blank_lines(table)
    return ordered[0]


def is_two_rows(table: Table) -> bool:
    """Whether a table could be a row of times and a row of ids."""
    height, width = table.cells.shape
    is_full = height == 2 < width and len(set(map(len, table.tails))) < 2
    return is_full and table.cells.iloc[:, -1].notna().all() and table.cells.columns[-1] == width


def ambiguity(layouts: Sequence[str]) -> ValueError:
    return ValueError(
        "its layout is ambiguous: add a header such as time_ms,neuron, or give "
        + option_hint("layout", " or ".join(layouts))
    )


def _order_by_spelling(left: list[str], right: list[str]) -> str | None:
    """The order of two columns if one holds names, or if only one has decimals, all of them 0."""

    def are_ids(cells: list[str], times: list[str]) -> bool:
        words, digits = sum(map(is_word, cells)), sum(map(str.isdecimal, cells))
        if words:  # a word among fractions is more likely a spoilt time
            return 2 * words > len(cells) or (is_word(cells[0]) and words + digits == len(cells))
        return digits == len(cells) == len(times) and all(re.search(r"[.,]0+$", x) for x in times)

    is_left, is_right = are_ids(left, right), are_ids(right, left)
    return None if is_left == is_right else "neuron,time" if is_left else "time,neuron"


def _is_raster(corner: _Corner, *, is_ordered: bool) -> bool:
    """Whole times beside ids, or padded with zeros, look like counts too. But they are in order."""
    if len(corner) < 2 or not are_counts(list(corner.T)):
        return False
    is_ordered |= corner.shape[1] == 2 and any(map(ascends, corner.T))
    return not is_ordered or corner.max() <= (50 if np.mean(corner == 0) > 0.5 else 1)


def _are_ordered(lines: _Corner) -> bool:
    """Whether these lines would be trains in order and without gaps."""
    lines = lines[:, (lines < np.inf).any(0)]
    trains = without_padding(list(map(filled, lines)))
    return not any(map(has_gaps, lines)) and all(map(ascends, trains))


def _possible_orders(corner: _Corner) -> list[str]:
    """The orders in which two full columns could be a time and an id."""
    if corner.shape[1] != 2 or not (corner.size and (corner < np.inf).all()):
        return []
    orders = dict(zip(EVENT_LAYOUTS, (corner.T, corner.T[::-1])))
    for order, (times, ids) in orders.items() if is_whole(corner) else ():
        if 2 * len(np.unique(ids)) <= len(np.unique(times)) and ids.max() < times.max():
            return [order]  # the ids are the fewer and the smaller values
    possible = [order for order, (_, ids) in orders.items() if is_whole(ids)]
    return [] if len(possible) == 1 and orders[possible[0]][1].min() < -1 else possible


def _refuse_stray_blank_lines(table: Table) -> None:
    """A blank line between two trains is a silent neuron, but an editor may have added others."""
    steps = set(np.diff(table.cells.index))
    if table.blank_lines and (steps <= {1} or (steps == {2} and len(table.cells) > 2)):
        raise ValueError(
            f"line {table.blank_lines[0]} is blank. If that is a neuron without spikes, give "
            f"{option_hint('layout', 'rows')}; if not, remove the blank lines"
        )
