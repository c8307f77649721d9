"""Finding the damage on which the HDF5 library loops for ever, out of reach of any signal.

HDF5 keeps text in "global heaps", and steps through one by the size of each entry. An entry
of no size never ends that walk.
"""

import functools
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from fastsiren.files.text import MOST_BYTES, stamp

_HEAP = b"GCOL\x01\0\0\0"
_ENTRY = struct.Struct("<H6xQ")  # index, size; a heap's own header has its size in the same place
_BLOCK = 2**20


def has_endless_heap(path: Path) -> bool:
    """A file is searched once until it changes, however many events it serves."""
    return _search(path, stamp(path))


@functools.lru_cache(maxsize=64)
def _search(path: Path, _stamp: object) -> bool:
    with path.open("rb") as stream:
        return any(_is_endless(stream, start) for start in _heap_starts(stream))


def _heap_starts(stream: BinaryIO) -> Iterator[int]:
    for offset in range(0, stream.seek(0, os.SEEK_END), _BLOCK):
        stream.seek(offset)
        block, at = stream.read(_BLOCK + len(_HEAP) - 1), -1
        while (at := block.find(_HEAP, at + 1)) >= 0:
            yield offset + at


def _is_endless(stream: BinaryIO, start: int) -> bool:
    stream.seek(start + len(_HEAP))
    size = int.from_bytes(stream.read(8), "little")
    heap, at = stream.read(min(max(size - _ENTRY.size, 0), MOST_BYTES)), 0
    while at + _ENTRY.size <= len(heap):
        index, length = _ENTRY.unpack_from(heap, at)
        # Entry 0 is the free space. The others are padded to 8 bytes, and their sums wrap round.
        step = (_ENTRY.size + (length + 7) // 8 * 8) % 2**64 if index else length
        if not step:
            return True
        at += step
    return False
