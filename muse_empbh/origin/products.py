"""ORIGIN's products by name, from a saved folder or from a live object, without importing ORIGIN."""

from __future__ import annotations

import gzip
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import yaml
from astropy.io import fits
from astropy.table import Table
from numpy.typing import NDArray

from muse_empbh.errors import InputError

__all__ = ["LiveProducts", "SavedProducts"]

_BLOCK_VOXELS = 2_000_000
_READ_ERRORS = (OSError, EOFError, ValueError, TypeError, KeyError, IndexError, zlib.error, fits.VerifyError)


class SavedProducts:
    """The folder that ``ORIGIN.write`` fills. Its FITS files may have been gzipped since."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: not a folder. Give the folder that ORIGIN's write() filled.")
        self.folder = folder
        self.parameters = _read_parameters(folder)

    def path(self, name: str) -> Path | None:
        """The file of a product, if it is there."""
        candidates = (self.folder / f"{name}.fits", self.folder / f"{name}.fits.gz")
        return next((path for path in candidates if path.is_file()), None)

    def describe(self, name: str) -> str:
        """How a message names a product."""
        return str(self.path(name) or self.folder / f"{name}.fits")

    def blocks(self, name: str) -> Iterator[NDArray] | None:
        """A cube, a few channels at a time."""
        path = self.path(name)
        return None if path is None else _stream_cube(path)

    def image(self, name: str) -> NDArray | None:
        """A map."""
        return self._read(name, lambda path: np.array(fits.getdata(path, memmap=False)))

    def table(self, name: str) -> Table | None:
        """A table."""
        return self._read(name, lambda path: Table.read(path, format="fits", mask_invalid=False))

    def _read(self, name: str, reader: Any) -> Any:
        path = self.path(name)
        try:
            return None if path is None else reader(path)
        except _READ_ERRORS as error:
            raise _damaged(path, error) from error


class LiveProducts:
    """An ``ORIGIN`` object, or anything with the same attributes as mpdaf objects or plain arrays."""

    folder = None

    def __init__(self, origin: Any) -> None:
        self._origin = origin
        self.parameters: dict[str, Any] = getattr(origin, "param", {})

    def describe(self, name: str) -> str:
        """How a message names a product."""
        return name

    def blocks(self, name: str) -> Iterator[NDArray] | None:
        """A cube, a few channels at a time."""
        cube = self._array(name)
        if cube is None:
            return None
        if cube.ndim != 3 or not cube.size or cube.dtype.kind not in "fiu":
            raise InputError(f"{name} has shape {cube.shape}. Give a cube of numbers, ordered (z, y, x).")
        step = _channels_per_block(cube.shape)
        return (np.ma.filled(cube[z : z + step], 0) for z in range(0, len(cube), step))

    def image(self, name: str) -> NDArray | None:
        """A map."""
        image = self._array(name)
        return None if image is None else np.ma.getdata(image)

    def table(self, name: str) -> Table | None:
        """A table."""
        return getattr(self._origin, name, None)

    def _array(self, name: str) -> NDArray | None:
        value = getattr(self._origin, name, None)
        if value is None or isinstance(value, np.ndarray):
            return value
        # ORIGIN itself works on mpdaf's bare array, which costs no mask.
        return np.asarray(getattr(value, "_data", value))


class _UntaggedLoader(yaml.SafeLoader):
    """Reads every Python object in ORIGIN's YAML as None, and runs nothing."""


_UntaggedLoader.add_multi_constructor("tag:yaml.org,2002:python/", lambda *_: None)


def _numpy_scalar(loader: yaml.SafeLoader, node: yaml.Node) -> float | None:
    """A purity or threshold that was a NumPy float is saved as its dtype and its bytes."""
    data = loader.construct_object(node.value[-1])
    if isinstance(data, bytes) and len(data) in (4, 8):
        return float(np.frombuffer(data, f"<f{len(data)}")[0])
    return None


for _module in ("core", "_core"):
    _tag = f"tag:yaml.org,2002:python/object/apply:numpy.{_module}.multiarray.scalar"
    _UntaggedLoader.add_constructor(_tag, _numpy_scalar)


def _read_parameters(folder: Path) -> dict[str, Any]:
    """The run's NAME.yaml. The folder may have been renamed; without the file, nothing is known."""
    own = folder / f"{folder.resolve().name}.yaml"
    found = [own] if own.is_file() else sorted(folder.glob("*.yaml"))
    if not found:
        return {}
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise InputError(f"{folder}: holds {names}. Rename the run's own file to {own.name}.")
    try:
        parameters = yaml.load(found[0].read_bytes(), _UntaggedLoader)
    except (OSError, yaml.YAMLError, RecursionError) as error:
        raise _damaged(found[0], error) from error
    if not isinstance(parameters, dict):
        raise _damaged(found[0], "it holds no parameters")
    return parameters


def _channels_per_block(shape: tuple[int, ...]) -> int:
    return max(1, _BLOCK_VOXELS // math.prod(shape[1:]))


def _stream_cube(path: Path) -> Iterator[NDArray]:
    # One forward pass: a memory map would grow to the file's size, and gzip cannot seek back cheaply.
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as stream:
            header = _first_data_header(stream)
            if header["NAXIS"] != 3 or header["BITPIX"] > 0:
                raise ValueError("it is not a cube of floats")
            nz, ny, nx = shape = tuple(header[f"NAXIS{axis}"] for axis in (3, 2, 1))
            dtype, step = np.dtype(f">f{-header['BITPIX'] // 8}"), _channels_per_block(shape)
            for z in range(0, nz, step):
                size = min(step, nz - z) * ny * nx * dtype.itemsize
                if len(data := stream.read(size)) < size:
                    raise ValueError("it is truncated")
                yield np.frombuffer(data, dtype).reshape(-1, ny, nx)
    except _READ_ERRORS as error:
        raise _damaged(path, error) from error


def _first_data_header(stream: IO[bytes] | gzip.GzipFile) -> fits.Header:
    if stream.read(6) != b"SIMPLE":
        raise ValueError("it is not a FITS file")
    stream.seek(0)
    header = fits.Header.fromfile(stream)
    return header if header["NAXIS"] else fits.Header.fromfile(stream)


def _damaged(path: Path | None, cause: object) -> InputError:
    reason = " ".join(str(cause).split()) or "it ends early"
    return InputError(f"{path}: cannot be read ({reason}). Copy it again, or save the ORIGIN run again.")
