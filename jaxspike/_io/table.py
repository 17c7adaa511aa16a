"""Text tables: one spike a row, one train a column, or one train a line."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._common.units import unit_named, unit_of_heading, words_of
from .layouts import LAYOUTS, Grid, ambiguous, arrange, detect
from .recording import Found, group_by_neuron, select, split_by_index
from .text import Text, is_number, parse, split, to_numbers

_LARGEST = 2**30  # bytes; parsing takes about twenty times the size of the file
_TIME = re.compile(r"t|ts|(spike)?time(stamp)?s?(ms|us)?")
_NEURONS = (  # the more specific first
    re.compile(r"(neuron|unit|cell|cluster|sender|node|train)s?(ids?)?|gids?"),
    re.compile(r"ids?|labels?|names?|channels?|ch|sources?|electrodes?"),
    re.compile(r"index|indices|idx|i|n"),
)


def read_table(path: Path, name: str | None, layout: str | None) -> Found:
    require_small_text(path)
    text = parse(path.read_bytes(), _names_time_and_neuron)
    header = text.header or split(text.comment, text.separator)
    if text.separator == "," and len(header) == 1 and is_time(header[0]):
        text = _as_one_column(text)
    table = _Table(text)
    if text.header is None and not (len(header) == table.width and any(map(is_time, header))):
        header = []
    # Fewer headings than columns make a title, and so does prose above plain numbers.
    is_title = len(header) < table.width or (
        text.separator is None and len(header) > table.width > 0
    )
    if is_title and table.width == 1 and any(map(is_time, header)):
        header, is_title = [" ".join(header)], False
    found = _without_header(table, layout) if is_title else _with_header(table, header, layout)
    return select(found, name)


def require_small_text(path: Path) -> None:
    if path.stat().st_size > _LARGEST:
        raise ValueError("it is over the limit of 1 GiB for text: store it in a binary format")


class _Table:
    """The filled cells of a text, with their places."""

    def __init__(self, text: Text) -> None:
        self.text = text
        rows = np.repeat(np.arange(len(text.widths)), text.widths)
        columns = np.arange(len(rows)) - np.repeat(text.widths.cumsum() - text.widths, text.widths)
        cells = np.array(list(map(str.strip, text.cells)), object)
        filled = cells != ""
        self.cells, self.rows, self.columns = cells[filled], rows[filled], columns[filled]
        self.width = int(self.columns.max(initial=-1)) + 1

    def numbers(self, where: NDArray | slice = slice(None)) -> NDArray:
        return to_numbers(self.cells[where].tolist(), self.text.numbers[self.rows[where]])

    def grid(self, width: int = 0) -> Grid:
        values = self.numbers()
        kept = ~np.isnan(values)
        shape = len(self.text.widths), max(self.width, width)
        return Grid(values[kept], self.rows[kept], self.columns[kept], shape)

    def first_cell(self, column: int) -> str:
        return next(iter(self.cells[self.columns == column]), "")

    def counts_rows(self, column: int) -> bool:
        """As the first column that pandas or R writes does."""
        cells = self.cells[self.columns == column]
        return all(map(str.isdigit, cells)) and bool((np.diff(cells.astype(float)) == 1).all())

    def events(self, time: int, neuron: int | None) -> Found:
        in_time = self.columns == time
        times = self.numbers(in_time)
        self._require(self.rows[in_time][~np.isnan(times)], "time")
        if neuron is None:
            return Found([times])
        in_neuron = self.columns == neuron
        self._require(self.rows[in_neuron], "neuron")
        codes: dict[str, int] = {}
        index = np.array([codes.setdefault(cell, len(codes)) for cell in self.cells[in_neuron]])
        _require_distinct(codes)
        names = np.array([re.sub(r"^'(?=[=+\-@'#])", "", name) for name in codes], object)
        return group_by_neuron(times, index, names)

    def _require(self, rows: NDArray, what: str) -> None:
        lacking = np.bincount(self.rows, minlength=len(self.text.widths)) > 0
        lacking[rows] = False
        if lacking.any():
            raise ValueError(f"line {self.text.numbers[lacking.argmax()]} has no {what}")


def _with_header(table: _Table, header: list[str], layout: str | None) -> Found:
    if not header:
        raise ValueError("it is empty")
    while len(header) > max(table.width, 1) and not header[-1]:
        header = header[:-1]
    if layout == "rows":
        return arrange(table.grid(), layout)
    times = [place for place, heading in enumerate(header) if is_time(heading)]
    neuron = neuron_column(header)
    named = [place for place, heading in enumerate(header) if heading]
    if layout in LAYOUTS[:2] and len(header) == 2 and len(times) != 1:
        times, neuron = [LAYOUTS.index(layout)], 1 - LAYOUTS.index(layout)
    if layout != "columns" and len(times) == 1:
        others = [place for place in named if place != times[0]]
        unnamed = set(range(table.width)) - set(named)
        if neuron is None and (others or not all(map(table.counts_rows, unnamed))):
            raise ValueError(f"no column of {header} names the neuron: call that column neuron")
        return table.events(times[0], neuron)._replace(unit=unit_of_heading(header[times[0]]))
    if layout != "columns" and neuron is not None:
        problem = "several columns" if times else "no column"
        raise ValueError(f"{problem} of {header} could be the time: call one of them time_ms")
    return _one_train_a_column(table, header, named, layout)


def _one_train_a_column(
    table: _Table, header: list[str], named: list[int], layout: str | None
) -> Found:
    grid = table.grid(len(header))
    trains = split_by_index(grid.values, grid.columns, len(header))
    if layout is None and len(named) == 2 and grid.is_pairs:
        for ids in trains:
            if (ids == np.round(ids)).all() and len(np.unique(ids)) < len(ids):
                raise ambiguous([*LAYOUTS[:2], "columns"])
    for place in set(range(len(header))) - set(named):
        if len(trains[place]) and (place or not table.counts_rows(0)):
            raise ValueError(f"column {place + 1} has times but no heading")
    units = {unit_named((words_of(header[place]) or [""])[-1]) for place in named}
    if len(units - {None}) > 1:
        raise ValueError("its columns are in different units of time")
    unit = units.pop() if len(units) == 1 else None
    return Found([trains[place] for place in named], [header[place] for place in named], unit)


def _without_header(table: _Table, layout: str | None) -> Found:
    if layout in LAYOUTS[:2] and table.width == 2:
        return table.events(LAYOUTS.index(layout), 1 - LAYOUTS.index(layout))
    if layout is None and table.width == 2:
        named = [_holds_names(table, column) for column in (0, 1)]
        if named[0] != named[1]:
            return table.events(named.index(False), named.index(True))
    grid = table.grid()
    if not len(grid.values):
        raise ValueError("it holds no spike times")
    if layout is None and grid.is_pairs and (grid.values == np.round(grid.values)).all():
        plain = [all(map(str.isdigit, table.cells[table.columns == i][:1000])) for i in (0, 1)]
        if plain[0] != plain[1] and "." in table.first_cell(plain.index(False)):
            return arrange(grid, LAYOUTS[plain.index(False)])
        if table.text.separator == "," and plain[1] and detect(grid) == "time,neuron":
            raise ambiguous(["time,neuron"])  # or one column with decimal commas
    return arrange(grid, layout)


def _holds_names(table: _Table, column: int) -> bool:
    cells = table.cells[table.columns == column][:1000]
    names = sum(not is_number(cell) and cell.lower() != "nan" for cell in cells)
    return 2 * names > len(cells) or not is_number(table.first_cell(column))


def _as_one_column(text: Text) -> Text:
    """Under a single heading, commas mark decimals."""
    rows = np.split(np.array(text.cells, object), text.widths.cumsum()[:-1])
    if text.widths.max(initial=0) != 2 or any("." in cell for cell in text.cells):
        return text
    cells = [",".join(row).rstrip(",") for row in rows]
    return text._replace(cells=cells, widths=np.ones_like(text.widths))


def _require_distinct(labels: Iterable[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        key = label.casefold().rstrip(".")
        if key in ("total", "sum", "mean", "average"):
            raise ValueError(f"its row {label!r} looks like a summary, not a spike: remove it")
        if seen.setdefault(key, label) != label and not is_number(label):
            raise ValueError(f"{seen[key]!r} and {label!r} may be one neuron: rename one of them")


def _names_time_and_neuron(row: list[str]) -> bool:
    return any(map(is_time, row)) and neuron_column(row) is not None


def is_time(heading: str) -> bool:
    words = words_of(heading)
    if any(map(str.isdigit, words)) or neuron_column([heading]) is not None:
        return False
    return any(map(_TIME.fullmatch, words)) or (len(words) == 1 and bool(unit_named(words[0])))


def neuron_column(header: list[str]) -> int | None:
    """A heading such as `neuron`, `Unit ID` or `spike_clusters`, but not `unit 3` or `cell A`."""
    fillers = {"spike", "id", "no", "nr", "number", "index", "idx", "name", "label"}
    for pattern in _NEURONS:
        for place, words in enumerate(map(words_of, header)):
            matching = [word for word in words if pattern.fullmatch(word)]
            if matching and set(words) <= fillers | set(matching):
                return place
    return None
