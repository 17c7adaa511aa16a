"""Turns the bytes of a text into plain UTF-8 lines without comments."""

import codecs
import re
import unicodedata
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_A_COMMENT = re.compile(rb'#N/A|#[A-Z/0]+[!?]|#\d+"?[,;\t]')  # a spreadsheet's error, or an id
_BLANK_LINES = re.compile(rb"([ \t]*\n)*")
_BLOCK = 2**20  # bytes, which stay in the cache


class Text(NamedTuple):
    data: bytes  # each line ends in "\n"
    encoding: str
    comment: str  # the last one above all else, which may be the header
    gaps: list[tuple[int, int]]  # before which line of `data` how many are left out, in all

    def line_number(self, index: int) -> int:
        """In the file, from 1."""
        before = bisect_right(self.gaps, (index, np.inf))
        return index + 1 + (self.gaps[before - 1][1] if before else 0)


def as_text(data: bytes) -> Text:
    data, encoding = _decode(data)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data and not data.endswith(b"\n"):
        data += b"\n"
    return _without_comments(data, encoding)


def _decode(data: bytes) -> tuple[bytes, str]:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    start = data[:400]
    if encoding == "utf-8" and start.count(0) > len(start) / 3:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    data = data.removeprefix(codecs.BOM_UTF8)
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
    codes = np.frombuffer(data, np.uint8)
    blocks = (codes[start : start + _BLOCK] for start in range(0, len(codes), _BLOCK))
    if any(_has_controls(block) for block in blocks):
        raise ValueError("it is neither text nor a known format of spike file")
    return data, encoding


def _has_controls(codes: np.ndarray) -> bool:
    """Other than white space. Bytes wrap round below zero."""
    return bool(codes.min() < 9 or (codes - np.uint8(14)).min() < 18)


def _without_comments(data: bytes, encoding: str) -> Text:
    """Blank lines beside a comment go with it."""
    pieces: list[bytes] = []
    comment, gaps, done, kept, dropped = "", [], 0, 0, 0
    marks = re.finditer(rb"#[^\n]*\n|sep=.\n", data) if b"#" in data or b"=" in data else ()
    for mark in marks:
        start, end = data.rfind(b"\n", 0, mark.start()) + 1, mark.end()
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
            dropped + data.count(b"\n", done + len(before), end),
        )
        gaps.append((kept, dropped))
        done, comment = end, comment if kept else line.decode().lstrip("# ").rstrip("\n")
    return Text(
        b"".join([*pieces, memoryview(data)[done:]]) if done else data, encoding, comment, gaps
    )
