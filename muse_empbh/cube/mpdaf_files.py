"""How an mpdaf cube relates to the file that it came from. mpdaf keeps the file's name through any change."""

import os
import sys
import warnings
from typing import Any

import numpy as np

CHANGED = "(changed in memory)"
"""It follows the name of a cube that is neither its file nor a plain slice of it."""


def is_mpdaf_cube(value: Any) -> bool:
    """It does not import mpdaf."""
    return "mpdaf.obj" in sys.modules and isinstance(value, sys.modules["mpdaf.obj"].Cube)


def mpdaf_name(cube: Any) -> str:
    """The name of its file, with any slice as it would be typed in Python."""
    if not cube.filename:
        return "mpdaf cube"
    name, whole = os.path.basename(cube.filename), _reopened(cube)
    if whole is None or whole.shape == cube.shape:
        return name
    if (corner := _corner(cube, whole)) is None:
        return f"{name} {CHANGED}"
    spans = zip(corner, cube.shape, whole.shape, strict=True)
    return f"{name}[{', '.join(':' if n == full else f'{first}:{first + n}' for first, n, full in spans)}]"


def whole_file(cube: Any) -> str | None:
    """The file of an mpdaf cube that still has that file's shape."""
    whole = _reopened(cube) if is_mpdaf_cube(cube) else None
    return cube.filename if whole is not None and whole.shape == cube.shape else None


def _reopened(cube: Any) -> Any:
    """mpdaf reads only the headers."""
    if not (cube.filename and os.path.isfile(cube.filename)):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return sys.modules["mpdaf.obj"].Cube(cube.filename, ext=cube._data_ext)
    except (OSError, ValueError, KeyError, IndexError):  # the file has been replaced since
        return None


def _corner(cube: Any, whole: Any) -> list[int] | None:
    """The voxel of ``whole`` at which ``cube`` starts, if both have one grid."""
    if any(axes is None for axes in (cube.wcs, cube.wave, whole.wcs, whole.wave)):
        return None
    ends = np.array([(0, 0, 0), cube.shape], float)
    channels = [whole.wave.pixel(cube.wave.coord(z)) for z in ends[:, 0]]
    shift = np.column_stack([channels, whole.wcs.sky2pix(cube.wcs.pix2sky(ends[:, 1:]))]) - ends
    return (
        np.rint(shift[0]).astype(int).tolist() if np.allclose(shift, np.rint(shift[0]), atol=0.01) else None
    )
