"""The real MUSE cubes that come with mpdaf."""

from importlib.util import find_spec
from pathlib import Path

from muse_empbh.errors import InputError

__all__ = ["example_path", "mpdaf_folder"]

_EXAMPLES = {"abell478": "minicube.fits", "udf": "subcub_mosaic.fits"}


def mpdaf_folder() -> Path:
    """Where mpdaf is installed, found without importing it."""
    spec = find_spec("mpdaf")
    if spec is None or spec.origin is None:
        raise InputError("mpdaf is not installed. Install it with `pip install mpdaf`.")
    return Path(spec.origin).parent


def example_path(name: str) -> Path:
    """The file of a real MUSE cube that comes with mpdaf.

    Parameters
    ----------
    name : {"abell478", "udf"}
        The central galaxy of a cluster, or a small part of the Ultra Deep Field.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> example_path("abell478").name
    'minicube.fits'
    """
    if name not in _EXAMPLES:
        raise InputError(f"There is no example cube {name!r}. Choose {' or '.join(_EXAMPLES)}.")
    path = mpdaf_folder() / "data" / "sdetect" / _EXAMPLES[name]
    if not path.is_file():
        raise InputError(f"{path} is missing. It comes with mpdaf 3.6: `pip install mpdaf==3.6`.")
    return path
