"""`Table`, and the ways to read its columns: as numbers, as ids, or as they are written."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..context import Values, listed
from ..ids import Ids, factorize, label_of, require_whole_ids
from ..write import from_cell

Column = str | int  # its heading, or if it has none, its number from 1

BLANKS = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "NaT"]
THOUSANDS = r"-?[1-9]\d{0,2},\d{3}"  # a number whose comma may mark thousands
SAMPLE_ROWS = 300

_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?|[+-]?[iI]nf"
_WITH_UNIT = rf"({_NUMBER}) ?([muμn]?s|m?secs?|seconds?)"
_TIME_OF_DAY = r"(\d+ days? |[\d-]{10}[ T])?\d+:\d\d[\d:.,]*"
_NO_WORD = re.compile(f"{_NUMBER}|{_WITH_UNIT}|{_TIME_OF_DAY}|#[A-Z/0]+[!?]", re.IGNORECASE)


class Table(NamedTuple):
    """Cells, and what only a text shows about them."""

    cells: pd.DataFrame  # a text's index has the number of each line that is not blank
    blank_lines: tuple[int, ...] = ()  # other than those beside a comment
    tails: tuple[Values, ...] = ()  # of very long lines, what lies beyond `cells`
    separator: str | None = None
    is_verbatim: bool = False  # whether its labels are quoted as by `write_spikes`

    @classmethod
    def from_matrix(cls, matrix: np.ndarray) -> "Table":
        """Keeps the dtype, since floats cannot tell large ids apart."""
        return cls(pd.DataFrame(matrix, columns=range(1, matrix.shape[1] + 1), copy=False))

    def column(self, name: str) -> Column:
        """The column with this heading, in any case, or else with this number from 1."""
        columns = list(self.cells)
        for normal in (str.strip, lambda text: text.strip().casefold()):
            matches = [x for x in columns if isinstance(x, str) and normal(x) == normal(name)]
            if len(matches) == 1:
                return matches[0]
        if name.isdecimal() and 1 <= int(name) <= len(columns):
            return columns[int(name) - 1]
        raise ValueError(f"{name!r} is not one of its columns, which are {listed(columns)}")

    def ids(self, column: Column) -> Ids:
        cells = self.cells[column]
        is_integer = cells.dtype.kind in "iu"
        codes, values = factorize(cells.to_numpy()) if is_integer else pd.factorize(cells)
        if cells.dtype.kind == "f":
            require_whole_ids(np.asarray(values))
        texts = map(str if self.is_verbatim else label_of, values.tolist())
        return Ids.from_codes(codes, list(map(from_cell, texts)))

    def rows(self, columns: list[Column]) -> list[Values]:
        rows = list(numbers(self.cells[columns]))
        return [np.append(row, tail) for row, tail in zip(rows, self.tails)] or rows

    def require(self, is_present: Bool[np.ndarray, " rows"], what: Column) -> None:
        """Refuses the first row in which `is_present` is false, as having no `what`."""
        if not is_present.all():
            raise ValueError(f"{_place(self.cells.index, int(is_present.argmin()))} has no {what}")


def sample(column: pd.Series) -> list[str]:
    """The first cells that are not blank, as they are written."""
    top = column.iloc[:SAMPLE_ROWS].dropna()
    top = top if len(top) else column.dropna().iloc[:SAMPLE_ROWS]
    return [str(cell).strip() for cell in top.tolist()]


def counts_rows(column: pd.Series) -> bool:
    """Whether a column goes up by one in each row, as an index does."""
    if not all(cell.removesuffix(".0").isdecimal() for cell in sample(column)):
        return False
    return all((np.diff(numbers(x)) == 1).all() for x in (column.iloc[:SAMPLE_ROWS], column))


def numbers(cells: pd.Series | pd.DataFrame) -> Float[np.ndarray, "rows ..."]:
    """Cells as floats, with NaN for blanks. It refuses any other cell that is no number."""
    with suppress(ValueError, TypeError):
        return cells.astype(float).to_numpy()
    flat = pd.Series(cells.to_numpy(object).ravel())
    is_text = flat.map(type).isin([str])
    texts = flat.astype(str).str.strip()
    texts = texts[texts.notna() & ~texts.isin(BLANKS)]
    is_wrong, has_comma = ~texts.str.fullmatch(_NUMBER), texts.str.contains(",")
    if texts[has_comma].str.fullmatch(THOUSANDS).all() or texts[is_text].str.contains(r"\.").any():
        is_wrong |= has_comma
    if is_wrong.any():
        row = is_wrong.idxmax() * len(cells) // cells.size
        raise ValueError(f"{_place(cells.index, row)}: {_why_no_number(texts[is_wrong].iloc[0])}")
    values = texts.str.replace(",", ".").astype(float).reindex(range(cells.size))
    return values.to_numpy().reshape(cells.shape)


def _place(index: pd.Index, row: int) -> str:
    return f"line {index[row]}" if index.name == "line" else f"row {row + 1}"


def _why_no_number(cell: str) -> str:
    if is_number(cell):
        return f"the comma in {cell!r} may mark decimals or thousands: save a decimal point only"
    if re.fullmatch(_WITH_UNIT, cell, re.IGNORECASE):
        return f"{cell!r} has a unit: keep the number, and put the unit in a heading, as in time_ms"
    if re.fullmatch(_TIME_OF_DAY, cell):
        return f"{cell!r} is a time of day or a date: convert it to s or ms from the start"
    return f"{cell[:40]!r} is not a number"


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with a decimal point or a decimal comma."""
    return bool(re.fullmatch(_NUMBER, cell))


def is_word(cell: str) -> bool:
    """False for a number, with or without a unit, a time of day, and a spreadsheet's error."""
    return not _NO_WORD.fullmatch(cell) and cell not in BLANKS


def is_whole(values: Float[np.ndarray, "..."]) -> bool:
    return bool((values == np.round(values)).all())


def ascends(values: np.ndarray) -> bool:
    """Whether no value is smaller than the one before it."""
    return bool((values[1:] >= values[:-1]).all())


def has_repeats(values: np.ndarray) -> bool:
    """Whether a value occurs twice, as ids do and the times of one neuron do not."""
    return not pd.Series(values[: 100 * SAMPLE_ROWS]).is_unique
