"""Counts the values in a MATLAB v5 file without loading them. SciPy cannot see into a cell array.

The file is a row of elements, each with a tag of its type and its length in bytes. A matrix holds
further elements, and a compressed element holds a matrix.
"""

import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from .arrays import MOST_SPIKES

_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_BYTES = {3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}  # of a value, by type; otherwise one
_BLOCK = 2**20


def count_values(path: Path, is_wanted: Sequence[bool]) -> int:
    """At least as many as the wanted variables hold, and exact enough near the limit."""
    total = 0
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER).endswith(b"IM") else ">II")
        for wanted in is_wanted:
            kind, length = tag.unpack(file.read(tag.size))
            end = file.tell() + length
            if wanted:
                blocks = _blocks(file, length)
                total += _count(_inflated(blocks) if kind == _COMPRESSED else blocks, tag)
            file.seek(end)
    return total


def _count(blocks: Iterator[bytes], tag: struct.Struct) -> int:
    total, pending, place = 0, b"", 0  # `place` of the next tag, from the start of `pending`
    for block in blocks:
        pending += block
        while place + tag.size <= len(pending):
            kind, length = tag.unpack_from(pending, place)
            place += tag.size
            if kind != _MATRIX and kind < 2**16:  # a larger one is a tag with its data in it
                total += length // _BYTES.get(kind, 1)
                place += length + -length % 8
        done = min(place, len(pending))
        pending, place = pending[done:], place - done
        if total > MOST_SPIKES:
            break
    return total


def _blocks(file: IO[bytes], length: int) -> Iterator[bytes]:
    return (file.read(min(_BLOCK, length - start)) for start in range(0, length, _BLOCK))


def _inflated(blocks: Iterator[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for block in blocks:
        while block and not inflater.eof:
            yield inflater.decompress(block, _BLOCK)
            block = inflater.unconsumed_tail
