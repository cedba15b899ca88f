"""``--threads`` and ``--max-memory``, checked."""

import re
from dataclasses import replace

from muse_empbh.cube import Cube
from muse_empbh.errors import InputError
from muse_empbh.resources import LIBRARY_BYTES, Resources, available_cpus

__all__ = ["fit_in_memory", "make_resources"]

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt])(ib?|b?)\s*", re.IGNORECASE)
_MOST_THREADS = 1024
_SEARCH_BYTES = (LIBRARY_BYTES, 850, 0.12)
"""The least that the default recipe runs in: the libraries, the filter's window for each spaxel, and the
extrema for each voxel. Measured."""
_RESULT_BYTES = (350e6, 350, 0.12)
"""The same for a finished result, whose continuum is fitted again but which is not filtered. Measured."""


def make_resources(threads: int | None = None, max_memory: int | str | None = None) -> Resources:
    """Say how much of the machine a run may use.

    Parameters
    ----------
    threads : int, optional
        By default every CPU that the process may use.
    max_memory : int or str, optional
        A cap on resident memory: bytes, or text such as ``"1.5GB"`` or ``"512MiB"``.

    Returns
    -------
    Resources

    Examples
    --------
    >>> make_resources(2, "1.5GB")
    Resources(threads=2, max_memory=1500000000, block=None)
    """
    if threads is None:
        threads = available_cpus()
    if threads not in range(1, _MOST_THREADS + 1):
        raise InputError(f"--threads is {threads!r}. Give a whole number from 1 to {_MOST_THREADS}.")
    return Resources(int(threads), None if max_memory is None else _bytes(max_memory))


def _bytes(size: int | str) -> int:
    if not isinstance(size, str):
        count = float(size)
    elif match := _SIZE.fullmatch(size):
        base = 1024 if match[3].lower().startswith("i") else 1000
        count = float(match[1]) * base ** ("kmgt".index(match[2].lower()) + 1)
    else:
        count = float(size) if size.isdecimal() else 0
    # A bare 4 is a forgotten unit, not four bytes.
    if not 1e6 <= count < 1e18:
        raise InputError(f"--max-memory is {size!r}. Give a size with its unit, such as 1GB or 800MB.")
    return int(count)


def fit_in_memory(cube: Cube, resources: Resources, *, searching: bool = True) -> Resources:
    """``resources``, with fewer threads if its memory cap needs that. An impossible cap is refused.

    Work on a finished result is not ``searching``, and needs less.
    """
    if resources.max_memory is None:
        return resources
    nz, ny, nx = cube.shape
    base, per_spaxel, per_voxel = _SEARCH_BYTES if searching else _RESULT_BYTES
    fixed, per_thread = base + ny * nx * (per_spaxel + per_voxel * nz), _thread_bytes(ny * nx)
    if fixed + per_thread > resources.max_memory:
        raise InputError(
            f"{cube.name}: a field of {ny} × {nx} needs about {(fixed + per_thread) / 1e9:.2f} GB, and "
            f"--max-memory allows {resources.max_memory / 1e9:.2f} GB. Raise it, or cut the field into tiles "
            "and run `survey`."
        )
    return replace(
        resources, threads=min(resources.threads, int((resources.max_memory - fixed) // per_thread))
    )


def _thread_bytes(spaxels: int) -> float:
    return 8e6 + 100 * spaxels
