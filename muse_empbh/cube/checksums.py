"""The checksums of the FITS standard, for files that are too large to hold in memory."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np

from muse_empbh.cube.files import RECORD, data_size, read_header, unpacked
from muse_empbh.cube.headers import parse_header, text
from muse_empbh.errors import InputError

_ALL_ONES = 0xFFFFFFFF
_CHUNK = 1 << 20


def ones_complement_sum(parts: Iterable[bytes]) -> int:
    """That of the 32-bit words of consecutive parts, of which only the last may end within a word."""
    total = sum(
        int(np.frombuffer(part + bytes(-len(part) % 4), ">u4").sum(dtype=np.uint64)) for part in parts
    )
    return total and (total - 1) % _ALL_ONES + 1


def checksum_notes(path: str | os.PathLike[str]) -> list[str]:
    """A warning if a FITS file has checksums that it does not match. Other files get none."""
    failed: dict[str, list[str]] = {"data": [], "header": [], "both": []}
    # A file that cannot be read is refused by its reader, with a better message.
    with contextlib.suppress(InputError), unpacked(path) as (stream, packed):
        for label, part in _failures(stream, packed):
            failed[part].append(label)
    name = os.path.basename(path)
    if failed["data"]:
        return [
            f"{name} fails its checksum in {', '.join(failed['data'])}: the file was damaged, or was changed "
            "by a program that does not renew checksums. Unless you changed it, copy it again."
        ]
    # A program such as mpdaf writes a file anew with the old cards in it, which then say nothing.
    if failed["header"] and not failed["both"]:
        return [
            f"The header of {', '.join(failed['header'])} in {name} has changed since its checksum was "
            "written, though the data have not. Unless you edited it, copy the file again."
        ]
    return []


def _failures(stream: BinaryIO, packed: bool) -> Iterator[tuple[str, str]]:
    """The name of each HDU that fails, and whether its ``data``, its ``header`` or ``both`` have changed."""
    index = 0
    while (header := read_header(stream, index)) is not None:
        cards = parse_header(header)
        size, stated = -(-data_size(cards) // RECORD) * RECORD, text(cards, "DATASUM")
        label, index = text(cards, "EXTNAME") or f"HDU {index}", index + 1
        if not (stated or text(cards, "CHECKSUM")):
            if packed and size:  # to look for checksums further on would be to unpack it all again
                return
            stream.seek(size, os.SEEK_CUR)
            continue
        datasum = ones_complement_sum(
            stream.read(min(_CHUNK, size - done)) for done in range(0, size, _CHUNK)
        )
        data_agree = stated.lstrip("0") == str(datasum).lstrip("0")
        claimed = int(stated) & _ALL_ONES if stated.isdecimal() and len(stated) <= 10 else datasum
        whole = ones_complement_sum([header, claimed.to_bytes(4)])
        header_agrees = not text(cards, "CHECKSUM") or whole == _ALL_ONES
        if not stated and not header_agrees:
            yield label, "data" if size else "header"
        elif stated and not (data_agree and header_agrees):
            yield label, "header" if data_agree else "data" if header_agrees else "both"
