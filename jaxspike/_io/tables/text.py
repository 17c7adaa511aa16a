"""Turns the bytes of a text file into plain UTF-8 lines without comments.

A file may be a gigabyte long, so each step first checks whether anything needs to change, and
copies the bytes only if so.
"""

import codecs
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from jaxtyping import UInt8

Bytes = bytes | mmap  # a large file is mapped into memory, not read
Block = UInt8[np.ndarray, " _bytes"]  # some whole lines

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_BYTES_UNMAPPED = 2**20
_MOST_BYTES = 2**30  # parsing takes several times the size of a file
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_A_COMMENT = re.compile(rb'#N/A|#[A-Z/0]+[!?]|#\d+"?[,;\t]')  # a spreadsheet's error, or an id
_TRAILING_COMMENT = re.compile(rb'\s+#\s[^"\n]*(?=\n)')
_BLANK_LINES = re.compile(rb"([ \t\r]*\n)+")


class Gap(NamedTuple):
    """Where comments were taken out of a text."""

    next_line: int  # the index of the first line after the gap, among the lines that are kept
    lines_dropped: int  # in this gap and all earlier ones


class Text(NamedTuple):
    """The lines of a file that are not comments."""

    data: Bytes  # each line ends in "\n" or "\r\n"
    encoding: str  # that of the file; `data` is always UTF-8
    comment: str  # the last comment above all other lines, which may be the header
    gaps: list[Gap]

    def line_number(self, index: int) -> int:
        """The number in the file, from 1, of the line that has this index in `data`."""
        gaps_before = bisect_right(self.gaps, index, key=lambda gap: gap.next_line)
        return index + 1 + (self.gaps[gaps_before - 1].lines_dropped if gaps_before else 0)


def load_bytes(path: Path) -> Bytes:
    """Reads a small file, maps a large one, and refuses one that is too large to parse."""
    if (size := path.stat().st_size) > _MOST_BYTES:
        raise ValueError("it is over the limit of 1 GiB for text: store it in a binary format")
    with path.open("rb") as file:
        if size > _MOST_BYTES_UNMAPPED:
            return mmap(file.fileno(), 0, access=ACCESS_READ)
        return file.read()


def as_text(data: Bytes) -> Text:
    """Decodes a file, ends each line with a line feed, and takes the comments out."""
    data, encoding = _as_utf8(data)
    if data.find(b"\r") >= 0 and any(map(_has_bare_return, blocks_of(data))):
        data = bytes(data).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data[-1:] not in (b"", b"\n"):
        data = b"".join([data, b"\n"])
    return _without_comments(data, encoding)


def lines_of(data: Bytes, start: int = 0) -> Iterator[tuple[str, int]]:
    """Yields each line from the byte `start` on, with the offset of the byte after it."""
    while end := data.find(b"\n", start) + 1:
        yield data[start:end].decode().rstrip("\r\n"), end
        start = end


def blocks_of(data: Bytes, start: int = 0, size: int = 2**18) -> Iterator[Block]:
    """Yields views of about `size` bytes of whole lines. By default they fit a CPU's cache."""
    while start < len(data):
        end = data.find(b"\n", start + size) + 1 or len(data)
        yield np.frombuffer(data, np.uint8, end - start, start)
        start = end


def on_all_cores(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Maps `work` over threads, which NumPy and Arrow let run at once. An error ends the rest."""
    pool = ThreadPoolExecutor(min(pa.cpu_count(), 8))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _as_utf8(data: Bytes) -> tuple[Bytes, str]:
    """Returns the text in UTF-8, and the encoding that it had. It refuses a binary file."""
    encoding = _guess_encoding(data[:400])
    if encoding == "utf-8" and all(on_all_cores(_is_plain_ascii, blocks_of(data, size=2**20))):
        return data, encoding
    data = bytes(data).removeprefix(codecs.BOM_UTF8)
    if encoding != "utf-8" or not data.isascii():
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding != "utf-8":
                raise ValueError(f"it is cut off, or is not {encoding} text") from error
            text, encoding = data.decode("cp1252", errors="replace"), "cp1252"
        # Wide digits and the typographic minus sign become those of ASCII.
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u2212", "-")
        data = text.encode()
    data = data.rstrip(b"\x1a")  # DOS ends a file with this
    if any(map(_has_control_characters, blocks_of(data))):
        raise ValueError("it is neither text nor a known format of spike file")
    return data, encoding


def _guess_encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 3:  # in UTF-16, every other byte of a digit is zero
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def _is_plain_ascii(block: Block) -> bool:
    return bool(block.max() < 128) and not _has_control_characters(block)


def _has_bare_return(block: Block) -> bool:
    """Whether a line ends in a carriage return alone, as on old Macs."""
    return bool(((block[:-1] == ord("\r")) & (block[1:] != ord("\n"))).any())


def _has_control_characters(block: Block) -> bool:
    """Whether any byte is from 0 to 8 or from 14 to 31. Those in between are white space."""
    return bool(block.min() < 9 or (block - np.uint8(14)).min() < 18)  # bytes under 14 wrap round


def _without_comments(data: Bytes, encoding: str) -> Text:
    """Takes out comments, and the blank lines beside a line that is a comment."""
    pieces: list[bytes] = []  # what is kept of `data[:copied_to]`
    copied_to = lines_kept = lines_dropped = 0
    top_comment, gaps = "", []
    for start, end in _lines_that_may_be_comments(data):
        line = data[start:end]
        unindented = line.lstrip(b' \t"')
        if unindented.startswith((b"#", b"sep=")) and not _NOT_A_COMMENT.match(unindented):
            piece = _without_last_blank_lines(data[copied_to:start])
            if blank_lines := _BLANK_LINES.match(data, end):
                end = blank_lines.end()
            lines_kept += piece.count(b"\n")
            lines_dropped += data[copied_to + len(piece) : end].count(b"\n")
            gaps.append(Gap(lines_kept, lines_dropped))
            if not lines_kept:
                top_comment = unindented.decode().lstrip("# ").rstrip("\r\n")
        elif (shortened := _TRAILING_COMMENT.sub(b"", line)) != line:
            piece = data[copied_to:start] + shortened
            lines_kept += piece.count(b"\n")
        else:
            continue
        pieces.append(piece)
        copied_to = end
    if copied_to:
        data = b"".join([*pieces, memoryview(data)[copied_to:]])
    return Text(data, encoding, top_comment, gaps)


def _without_last_blank_lines(lines: bytes) -> bytes:
    return lines[: lines.find(b"\n", len(lines.rstrip())) + 1] if lines.strip() else b""


def _lines_that_may_be_comments(data: Bytes) -> Iterator[tuple[int, int]]:
    """Yields the start and the end of each line with a `#`, and of Excel's `sep=;` at the top."""
    end = data.find(b"\n") + 1 if re.match(rb'"?sep=', data[:5]) else 0
    if end:
        yield 0, end
    while (hash_sign := data.find(b"#", end)) >= 0:
        start, end = data.rfind(b"\n", 0, hash_sign) + 1, data.find(b"\n", hash_sign) + 1
        yield start, end
