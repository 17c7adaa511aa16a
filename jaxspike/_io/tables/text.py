"""Opens the bytes of a text file as a `Table`."""

import io
import json
import re
import unicodedata
import warnings
from itertools import zip_longest
from mmap import ACCESS_READ, mmap
from pathlib import Path

import numpy as np
import pandas as pd
from bs4.dammit import UnicodeDammit

from ..context import ReadContext, Values
from ..write import HEADINGS
from .preamble import Preamble, Text, find_preamble, split_line
from .table import BLANKS, THOUSANDS, Table, is_number, is_word, numbers

_MOST_BYTES = 2**30  # parsing takes several times the size of a file
_TOP_BYTES = 2**16  # in which a binary file, or an old Mac's line ends, show
_MOST_COLUMNS = 2000  # pandas is slow for more, and would pad each line to the longest
_NOT_TEXT = "it is neither text nor a known format of spike file"
_WRITTEN = ",".join(HEADINGS) + r'[\w,]*\r?\n"'

# `#N/A` and `#DIV/0!` are a spreadsheet's errors, and `#7,` begins with an id.
_COMMENT = re.compile(rb'[ \t"]*(#(?!N/A|[A-Z/0]+[!?]|\d+"?[,;\t])|sep=|```)')
_TRAILING_COMMENT = re.compile(rb'[ \t]#[ \t][^"]*$')


def open_table(source: Path | bytes, context: ReadContext) -> Table:
    """Returns the table under any titles, without blank lines and blank columns at the right."""
    original = _mapped(source) if isinstance(source, Path) else source
    data, comments = _without_comments(as_utf8(original))
    if is_verbatim := bool(re.match(_WRITTEN.encode(), data)):
        start = data.find(b"\n") + 1
        header = split_line(data[:start].decode(), ",")
        preamble = Preamble(",", 1, start, header, rows=[header])
    else:
        preamble = find_preamble(data, comments, context)
    context.note(f"it is a text table, whose separator is {preamble.separator or ' '!r}")
    width, tails = max(map(len, [preamble.header, *preamble.rows])), None
    if width > _MOST_COLUMNS and not preamble.header:
        data, preamble, tails = _cut_long_lines(data, preamble)
    # pandas is much faster if it is given a path, with no lines to skip but a full header.
    first_cells = data[: data.find(b"\n")].decode().split(preamble.separator)
    is_plain = data is original and preamble.lines <= (len(first_cells) == width)
    path = source if is_plain and isinstance(source, Path) else None
    cells = _parse(data, path, preamble, _MOST_COLUMNS if tails else max(width, 1), is_verbatim)
    cells.index = pd.RangeIndex(len(cells), name="line") + preamble.lines + 1
    cells, blanks = _without_blanks(cells, preamble.header)
    stretch = blanks - np.arange(len(blanks))  # the same for lines that stand together
    blanks = blanks[~stretch.isin(stretch[blanks.isin(list(comments))])]
    ends = [tails[line] for line in cells.index] if tails else []
    return Table(cells, tuple(blanks), tuple(ends), preamble.separator, is_verbatim)


def _without_blanks(cells: pd.DataFrame, header: list[str]) -> tuple[pd.DataFrame, pd.Index]:
    """The filled rows and columns under their headings, and the numbers of the blank lines."""
    is_full = len(cells) and not cells.iloc[:, -1].hasnans  # which spares a look at every cell
    width = cells.shape[1] if is_full else len(np.trim_zeros(cells.count().to_numpy(), "b"))
    if 0 < len(header) < width:
        line = cells[str(width)].first_valid_index()
        raise ValueError(f"line {line} has more cells than the header")
    columns = [heading or number for number, heading in enumerate(header or [""] * width, 1)]
    if len(set(columns)) < len(columns):
        raise ValueError(f"two of its columns have the same heading: {columns}")
    cells = cells.iloc[:, : len(columns)].set_axis(columns, axis=1)
    if is_full:
        return cells, cells.index[:0]
    is_row = cells.notna().to_numpy().any(1)
    return cells[is_row], cells.index[~is_row]


def _cut_long_lines(data: Text, preamble: Preamble) -> tuple[bytes, Preamble, dict[int, Values]]:
    """Returns the start of each line under the preamble, and by its number, the rest."""
    heads, tails = [], {}
    for number, line in enumerate(data[preamble.start :].splitlines(), preamble.lines + 1):
        cells = line.decode().split(preamble.separator)
        heads.append((preamble.separator or " ").join(cells[:_MOST_COLUMNS]) + "\n")
        rest = pd.Series(cells[_MOST_COLUMNS:], dtype=object)
        tails[number] = numbers(rest.set_axis(pd.Index([number], name="line").repeat(len(rest))))
    return "".join(heads).encode(), preamble._replace(start=0), tails


def _mapped(path: Path) -> Text:
    if (size := path.stat().st_size) > _MOST_BYTES:
        raise ValueError("it is over the limit of 1 GiB for text: store it in a binary format")
    with path.open("rb") as file:
        return mmap(file.fileno(), 0, access=ACCESS_READ) if size > _TOP_BYTES else file.read()


def as_utf8(data: Text) -> Text:
    """Lines of UTF-8, in which wide digits and the typographic minus are those of ASCII."""
    if np.frombuffer(data, np.int8).min(initial=1) <= 0:  # any byte but those of plain ASCII
        encodings = [json.detect_encoding(data[:4]), "windows-1252"]
        text = UnicodeDammit(data[:], user_encodings=encodings).unicode_markup or ""
        if not re.match(_WRITTEN, text):
            text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u2212", "-")
        if "\0" in text:
            raise ValueError(_NOT_TEXT)
        data = text.encode()
    if data[-1:] == b"\x1a":  # DOS ends a file with this
        data = data[:-1]
    if re.search(rb"[\0-\x08\x0e-\x1f]", data[:_TOP_BYTES]):
        raise ValueError(_NOT_TEXT)
    return re.sub(rb"\r\n?", b"\n", data) if re.search(rb"\r[^\n]", data[:_TOP_BYTES]) else data


def _without_comments(data: Text) -> tuple[Text, dict[int, str]]:
    """Blanks the comments, and also returns those that fill a line, by its number."""
    last = max(
        data.rfind(b"#"), data.rfind(b"sep=", 0, 8), len(data) - 1 if b"```" in data[:99] else -1
    )
    if last < 0:
        return data, {}
    end = data.find(b"\n", last) + 1 or len(data)  # most files have comments at the top only
    lines, comments = data[:end].split(b"\n"), {}
    for index, line in enumerate(lines):
        if match := _COMMENT.match(line):
            comments[index + 1], lines[index] = line[match.end() :].decode().strip("# \r"), b""
        elif b"#" in line:
            lines[index] = _TRAILING_COMMENT.sub(b"", line)
    return b"".join([b"\n".join(lines), memoryview(data)[end:]]), comments


def _parse(
    data: Text, path: Path | None, preamble: Preamble, width: int, is_verbatim: bool
) -> pd.DataFrame:
    """A row for each line under the preamble. `path` is a file that holds `data`, if any does."""
    names = [str(column + 1) for column in range(width)]
    if not preamble.rows:
        return pd.DataFrame(columns=names, dtype=float)
    top = dict(zip(names[:20], zip_longest(*preamble.rows, fillvalue="")))
    types = {"1": object} if is_verbatim else {name: _type_of(cells) for name, cells in top.items()}
    of_names = {x: BLANKS[:3] for x in top if any(map(is_word, top[x]))}  # NA may be a name too
    commas = (x for row in preamble.rows for x in row if "," in x and is_number(x))
    has_decimal_commas = not all(re.fullmatch(THOUSANDS, cell) for cell in commas)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                path or io.BytesIO(data[preamble.start :]),
                header=0 if path and preamble.lines else None,
                compression=None,
                sep=preamble.separator or r"\s+",
                names=names,
                dtype={column: kind for column, kind in types.items() if kind},
                na_values=[""] if is_verbatim else dict.fromkeys(names, BLANKS) | of_names,
                keep_default_na=False,
                decimal="," if has_decimal_commas and preamble.separator != "," else ".",
                skipinitialspace=bool(preamble.separator) and data.find(b" ") >= 0,
                skip_blank_lines=False,
            )
    except pd.errors.ParserError as error:
        if not (found := re.search(r"fields in line \d+, saw (\d+)", str(error))):
            raise ValueError("a quoted cell is never closed") from error
        return _parse(data, None, preamble, max(int(found[1]), 2 * width), is_verbatim)


def _type_of(cells: tuple[str, ...]) -> type | str | None:
    """The type for a column that begins so. None leaves it to pandas, which would make 007 a 7."""
    if any(map(is_word, cells)):
        return "category"
    if any("," in cell for cell in cells):
        return None
    if len(cells) <= 100 or any(re.match(r"0\d|\d{16}", cell) for cell in cells):
        return object
    return None if "".join(cells).isdecimal() or 2 * len(set(cells)) > len(cells) else object
