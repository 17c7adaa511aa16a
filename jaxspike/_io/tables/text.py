"""Turns the bytes of a text into plain UTF-8 lines without comments."""

import codecs
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from mmap import mmap
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

Bytes = bytes | mmap  # a large file is mapped, and copied only if it needs a change

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_A_COMMENT = re.compile(rb'#N/A|#[A-Z/0]+[!?]|#\d+"?[,;\t]')  # a spreadsheet's error, or an id
_BLANK_LINES = re.compile(rb"([ \t\r]*\n)*")


class Text(NamedTuple):
    data: Bytes  # each line ends in "\n" or "\r\n"
    encoding: str
    comment: str  # the last one above all else, which may be the header
    gaps: list[tuple[int, int]]  # before which line of `data` how many are left out, in all

    def line_number(self, index: int) -> int:
        """In the file, from 1."""
        before = bisect_right(self.gaps, (index, np.inf))
        return index + 1 + (self.gaps[before - 1][1] if before else 0)


def as_text(data: Bytes) -> Text:
    data, encoding = _decode(data)
    if data.find(b"\r") >= 0 and any(map(_has_bare_return, blocks_of(data))):
        data = bytes(data).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data[-1:] not in (b"", b"\n"):
        data = b"".join([data, b"\n"])
    return _without_comments(data, encoding)


def lines_of(data: Bytes, start: int = 0) -> Iterator[tuple[str, int]]:
    """Each line, and the place of the byte after it."""
    while end := data.find(b"\n", start) + 1:
        yield data[start:end].decode().rstrip("\r\n"), end
        start = end


def _decode(data: Bytes) -> tuple[Bytes, str]:
    start = data[:400]
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and start.count(0) > len(start) / 3:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    if encoding == "utf-8" and all(on_all_cores(_is_plain, blocks_of(data, size=2**20))):
        return data, encoding
    data = bytes(data).removeprefix(codecs.BOM_UTF8)
    if encoding != "utf-8" or not data.isascii():
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding != "utf-8":
                raise ValueError(f"it is cut off, or is not {encoding} text") from error
            text, encoding = data.decode("cp1252", errors="replace"), "cp1252"
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u2212", "-")
        data = text.encode()
    data = data.rstrip(b"\x1a")
    if any(map(_has_controls, blocks_of(data))):
        raise ValueError("it is neither text nor a known format of spike file")
    return data, encoding


def blocks_of(data: Bytes, start: int = 0, size: int = 2**18) -> Iterator[np.ndarray]:
    """The bytes of whole lines, in pieces that by default stay in the cache."""
    while start < len(data):
        end = data.find(b"\n", start + size) + 1 or len(data)
        yield np.frombuffer(data, np.uint8, end - start, start)
        start = end


def on_all_cores(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """NumPy and Arrow let other threads run meanwhile. An error ends the rest of the work."""
    pool = ThreadPoolExecutor(min(pa.cpu_count(), 8))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _is_plain(codes: np.ndarray) -> bool:
    return codes.max() < 128 and not _has_controls(codes)


def _has_bare_return(codes: np.ndarray) -> bool:
    return bool(((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))).any())


def _has_controls(codes: np.ndarray) -> bool:
    """Other than white space. Bytes wrap round below zero."""
    return bool(codes.min() < 9 or (codes - np.uint8(14)).min() < 18)


def _without_comments(data: Bytes, encoding: str) -> Text:
    """Blank lines beside a comment go with it."""
    pieces: list[bytes] = []
    comment, gaps, done, kept, dropped = "", [], 0, 0, 0
    for start, end in _marked_lines(data):
        line = data[start:end].lstrip(b' \t"')
        if not line.startswith((b"#", b"sep=")) or _NOT_A_COMMENT.match(line):
            if (plain := re.sub(rb'\s+#\s[^"\n]*(?=\n)', b"", data[start:end])) != data[start:end]:
                pieces.append(data[done:start] + plain)
                done, kept = end, kept + pieces[-1].count(b"\n")
            continue
        before = data[done:start]
        before = before[: before.find(b"\n", len(before.rstrip())) + 1] if before.strip() else b""
        end = _BLANK_LINES.match(data, end).end()  # type: ignore[union-attr]
        pieces.append(before)
        kept, dropped = (
            kept + before.count(b"\n"),
            dropped + data[done + len(before) : end].count(b"\n"),
        )
        gaps.append((kept, dropped))
        done, comment = end, comment if kept else line.decode().lstrip("# ").rstrip("\r\n")
    return Text(
        b"".join([*pieces, memoryview(data)[done:]]) if done else data, encoding, comment, gaps
    )


def _marked_lines(data: Bytes) -> Iterator[tuple[int, int]]:
    """Where the lines start and end that hold a `#`, or Excel's `sep=;` at the very top."""
    end = data.find(b"\n") + 1 if re.match(rb'"?sep=', data[:5]) else 0
    if end:
        yield 0, end
    while (mark := data.find(b"#", end)) >= 0:
        start, end = data.rfind(b"\n", 0, mark) + 1, data.find(b"\n", mark) + 1
        yield start, end
