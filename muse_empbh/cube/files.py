"""The HDUs of a FITS file, found from its headers and checked against what the file really holds."""

from __future__ import annotations

import bz2
import gzip
import lzma
import math
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from muse_empbh.cube.headers import Cards, number, parse_header, text
from muse_empbh.cube.stacks import OpenFile, Stack
from muse_empbh.errors import InputError

__all__ = ["RECORD", "Hdu", "check_size", "naming", "read_hdus", "size_text"]

RECORD = 2880
MAX_AXIS = 32_767  # the positions of extrema are 16-bit integers
MAX_SPAXELS = 50_000_000
MAX_VOXELS = 200_000_000_000
_MAX_CARDS = 200_000
_MAX_HDUS = 1000
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_COPY_AGAIN = "Copy or download it again."


@dataclass(frozen=True, eq=False)
class Hdu:
    """A header, and where its data are."""

    index: int
    cards: Cards
    shape: tuple[int, ...]
    """Of the image, slowest axis first, without extra axes of length 1. Empty when there is no image."""
    file: OpenFile
    offset: int

    @property
    def name(self) -> str:
        """EXTNAME in upper case."""
        return text(self.cards, "EXTNAME").upper() or ("" if self.index else "PRIMARY")

    @property
    def label(self) -> str:
        """What a user would type to choose this extension."""
        return self.name or str(self.index)

    def stack(self) -> Stack:
        """The image as planes. A tile-compressed one is unpacked here, once."""
        return self._stack

    def column(self, name: str) -> tuple[NDArray[np.float64], str]:
        """All the numbers in a column of a table, and their unit. There are none if it cannot be read."""
        with open(os.dup(self.file.descriptor), "rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stream.seek(0)
            try:
                with fits.open(stream, memmap=False) as hdus:
                    table = hdus[self.index]
                    return np.array(table.data[name], np.float64).ravel(), table.columns[name].unit or ""
            except (AttributeError, LookupError, TypeError, ValueError, OSError, fits.VerifyError):
                return np.empty(0), ""

    @cached_property
    def _stack(self) -> Stack:
        nz, ny, nx = (1, 1, *self.shape)[-3:]
        if _is_tiled(self.cards):
            stack = _unpack_tiles(self, (nz, ny, nx))
        else:
            stack = Stack.on_disk(self.file, self.offset, (nz, ny, nx), _dtype(self.cards, "BITPIX"))
        blank = self.cards.get("BLANK", self.cards.get("ZBLANK"))
        return replace(
            stack,
            scale=number(self.cards, "BSCALE") or 1.0,
            zero=number(self.cards, "BZERO") or 0.0,
            blank=blank if isinstance(blank, int) and stack.dtype.kind != "f" else None,
        )


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put a file's name in front of any `InputError`."""
    try:
        yield
    except InputError as error:
        error.args = (f"{name}: {error}",)
        raise


def size_text(shape: tuple[int, ...]) -> str:
    """A shape in the order of the FITS axes, as in 320×320×3681."""
    return "×".join(map(str, reversed(shape)))


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse an image beyond the stated limits."""
    if max(shape) > MAX_AXIS or math.prod(shape[-2:]) > MAX_SPAXELS or math.prod(shape) > MAX_VOXELS:
        raise InputError(
            f"{size_text(shape)} is beyond the limits of {MAX_AXIS:,} along an axis, {MAX_SPAXELS:,} spaxels "
            f"and {MAX_VOXELS:,} voxels. If the header is right, cut the cube into parts."
        )


def _check_file(path: str | os.PathLike[str]) -> None:
    """Refuse a path that is not a regular file. Opening a pipe would wait for ever."""
    if not os.path.isfile(path := os.path.expanduser(path)):
        cause = "this is not a file" if os.path.exists(path) else "there is no such file"
        raise InputError(f"{cause}. Give the path of a FITS file.")


def read_hdus(path: str | os.PathLike[str]) -> list[Hdu]:
    """Every HDU of a file. A compressed file is unpacked into a temporary one that has no name."""
    with unpacked(path) as (stream, packed):
        if not packed:
            return list(_scan(stream, None, os.path.abspath(os.path.expanduser(path))))
        with tempfile.TemporaryFile() as copy:
            return list(_scan(stream, copy))


@contextmanager
def unpacked(path: str | os.PathLike[str]) -> Iterator[tuple[BinaryIO, bool]]:
    """The bytes of a file as a stream, and whether they are being decompressed."""
    _check_file(path)
    try:
        with open(os.path.expanduser(path), "rb") as file:
            magic = file.peek(8)
            unpack = next((opener for start, opener in _UNPACKERS.items() if magic.startswith(start)), None)
            with unpack(file) if unpack else file as stream:
                yield stream, unpack is not None
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(
                f"cannot be read ({error.strerror}). Check its permissions, and the room in TMPDIR."
            ) from None
        raise InputError(f"the compressed file is truncated or damaged ({error}). {_COPY_AGAIN}") from None


def _scan(stream: BinaryIO, copy: BinaryIO | None, path: str | None = None) -> Iterator[Hdu]:
    file = OpenFile(copy or stream, path)
    for index in range(_MAX_HDUS):
        header = read_header(stream, index)
        if header is None:
            return
        cards = parse_header(header)
        hdu = Hdu(index, cards, _image_shape(cards), file, stream.tell())
        if hdu.name == "XPOS" or text(cards, "ESO PRO CATG").startswith("PIXTABLE"):
            raise InputError("this is a pixel table, not a cube. Resample it first, as muse_scipost does.")
        if len(hdu.shape) == 3:
            check_size(hdu.shape)
        size = data_size(cards)
        padded = -(-size // RECORD) * RECORD
        if copy is None:
            held = os.fstat(file.descriptor).st_size - hdu.offset
            stream.seek(min(padded, held), os.SEEK_CUR)
        else:
            copy.write(header)
            held = _copy(stream, copy, padded)
        if held < size:
            raise InputError(
                f"the file is truncated: the header of extension {hdu.label} declares {size:,} bytes of data "
                f"and only {held:,} follow. {_COPY_AGAIN}"
            )
        yield hdu
    raise InputError(f"the file has {_MAX_HDUS} extensions or more. Put the cube in a file of its own.")


def read_header(stream: BinaryIO, index: int) -> bytes | None:
    """The next header, or None after the last."""
    records = [stream.read(RECORD)]
    if index == 0 and not records[0].startswith(b"SIMPLE"):
        raise InputError("this is not a FITS file. Give a FITS file, plain or compressed.")
    if index > 0 and not (records[0] and b"XTENSION".startswith(records[0][:8])):
        if records[0].strip(b"\0 \r\n") and len(records[0]) == RECORD:
            raise InputError(f"the file is damaged: no header starts after HDU {index - 1}. {_COPY_AGAIN}")
        stream.read(RECORD)  # a compressed stream checks its checksum on reaching the end
        return None
    while len(records[-1]) == RECORD and len(records) * 36 < _MAX_CARDS:
        if any(records[-1][k : k + 8].rstrip(b" \0") == b"END" for k in range(0, RECORD, 80)):
            return b"".join(records)
        records.append(stream.read(RECORD))
    raise InputError(f"the file is truncated or damaged: header {index} has no end. {_COPY_AGAIN}")


def _copy(stream: BinaryIO, copy: BinaryIO, size: int) -> int:
    _check_room(size)
    done = 0
    while chunk := stream.read(min(1 << 20, size - done)):
        done += copy.write(chunk)
    copy.flush()
    return done


def _check_room(size: int) -> None:
    folder = tempfile.gettempdir()
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"its header declares {size / 1e9:.1f} GB to unpack, and {folder} has {free / 1e9:.1f} GB free. "
            "Set TMPDIR to a folder with more room, or unpack the file yourself."
        )


def _count(cards: Cards, key: str, default: int | None = None) -> int:
    value = cards.get(key, default)
    if not isinstance(value, int) or value < 0:
        raise InputError(f"the header is damaged: {key} is {value!r}. {_COPY_AGAIN}")
    return value


def _dtype(cards: Cards, key: str) -> np.dtype[Any]:
    if cards.get(key) not in _DTYPES:
        raise InputError(f"the header is damaged: {key} is {cards.get(key)!r}. {_COPY_AGAIN}")
    return np.dtype(_DTYPES[cards[key]])


def _axes(cards: Cards, prefix: str = "") -> list[int]:
    return [_count(cards, f"{prefix}NAXIS{k}") for k in range(_count(cards, f"{prefix}NAXIS"), 0, -1)]


def data_size(cards: Cards) -> int:
    """The bytes of an HDU's data, without their padding."""
    axes = _axes(cards)
    return _dtype(cards, "BITPIX").itemsize * (math.prod(axes) + _count(cards, "PCOUNT", 0)) if axes else 0


def _is_tiled(cards: Cards) -> bool:
    return cards.get("ZIMAGE") is True and text(cards, "XTENSION") == "BINTABLE"


def _image_shape(cards: Cards) -> tuple[int, ...]:
    if not _is_tiled(cards) and text(cards, "XTENSION") not in ("", "IMAGE"):
        return ()
    axes = _axes(cards, "Z" if _is_tiled(cards) else "")
    return () if 0 in axes else (*(length for length in axes[:-2] if length > 1), *axes[-2:])


def _unpack_tiles(hdu: Hdu, shape: tuple[int, int, int]) -> Stack:
    dtype = _dtype(hdu.cards, "ZBITPIX")
    _check_room(math.prod(shape) * dtype.itemsize)
    step = max(1, 8_000_000 // math.prod(shape[1:]))
    axes = _axes(hdu.cards, "Z")
    with tempfile.TemporaryFile() as copy, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            for start in range(0, shape[0], step):
                where = [slice(start, start + step) if length > 1 else slice(None) for length in axes[:-2]]
                # Opened anew for each part: astropy maps the file, and the pages it touches stay resident.
                with open(os.dup(hdu.file.descriptor), "rb") as stream:
                    stream.seek(0)
                    with fits.open(stream, do_not_scale_image_data=True) as hdus:
                        copy.write(hdus[hdu.index].section[(*where, ...)].astype(dtype).tobytes())
            copy.flush()
        except MemoryError:
            raise
        except Exception as error:  # each of astropy's codecs raises a class of its own
            raise InputError(f"extension {hdu.label} cannot be unpacked ({error}). {_COPY_AGAIN}") from None
        return Stack.on_disk(OpenFile(copy), 0, shape, dtype)
