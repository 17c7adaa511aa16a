"""Counts the values in a MATLAB v5 file without loading them, so that a huge one can be refused.

SciPy cannot do this, as it does not see into a cell array. The file is a row of elements, each with
a tag of its type and its length in bytes. A matrix holds further elements, and a compressed element
holds a matrix.
"""

import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from .arrays import MOST_SPIKES

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # types of element
_VALUE_BYTES = {3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}  # by type; for any other, one
_BLOCK_BYTES = 2**20


def count_values(path: Path, is_wanted: Sequence[bool]) -> int:
    """Counts the values of the wanted variables; `is_wanted` has a flag for each in the file.

    The count includes names and shapes, so it is a little high. It stops soon after the limit.
    """
    total = 0
    with path.open("rb") as file:
        is_little_endian = file.read(_HEADER_BYTES).endswith(b"IM")
        tag = struct.Struct("<II" if is_little_endian else ">II")
        for wanted in is_wanted:
            kind, length = tag.unpack(file.read(tag.size))
            end = file.tell() + length
            if wanted:
                blocks = _read_blocks(file, length)
                total += _count(_decompress(blocks) if kind == _COMPRESSED else blocks, tag)
            file.seek(end)
    return total


def _count(blocks: Iterator[bytes], tag: struct.Struct) -> int:
    """Goes from tag to tag: into each matrix, and over the data of every other element."""
    total, pending = 0, b""
    next_tag = 0  # an offset from the start of `pending`, which may lie beyond its end
    for block in blocks:
        pending += block
        while next_tag + tag.size <= len(pending):
            kind, length = tag.unpack_from(pending, next_tag)
            next_tag += tag.size
            if kind != _MATRIX and kind < 2**16:  # a larger one is a tag with its data in it
                total += length // _VALUE_BYTES.get(kind, 1)
                next_tag += length + -length % 8  # data are padded to whole words
        consumed = min(next_tag, len(pending))
        pending, next_tag = pending[consumed:], next_tag - consumed
        if total > MOST_SPIKES:
            break
    return total


def _read_blocks(file: IO[bytes], length: int) -> Iterator[bytes]:
    for start in range(0, length, _BLOCK_BYTES):
        yield file.read(min(_BLOCK_BYTES, length - start))


def _decompress(blocks: Iterator[bytes]) -> Iterator[bytes]:
    decompressor = zlib.decompressobj()
    for block in blocks:
        while block and not decompressor.eof:
            yield decompressor.decompress(block, _BLOCK_BYTES)
            block = decompressor.unconsumed_tail
