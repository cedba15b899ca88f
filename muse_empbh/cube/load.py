"""The ways to get a `Cube`."""

from __future__ import annotations

import math
import mmap
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xxhash
from astropy import units as u
from numpy.typing import ArrayLike, NDArray

from muse_empbh.cube.astrometry import LARGEST_OFFSET, measure_sky_offset
from muse_empbh.cube.blocks import map_blocks
from muse_empbh.cube.contents import Contents, array_contents, file_contents, mpdaf_contents
from muse_empbh.cube.files import check_size, naming, read_hdus
from muse_empbh.cube.fsf import assumed_fsf, check_fsf, header_fsf, moffat_fsf
from muse_empbh.cube.headers import Cards, text
from muse_empbh.cube.images import read_mask
from muse_empbh.cube.instruments import find_instrument, instrument_of, named_instrument
from muse_empbh.cube.model import FSF, Cube, Floats
from muse_empbh.cube.mpdaf_files import is_mpdaf_cube, mpdaf_name
from muse_empbh.cube.parameters import LoadParameters
from muse_empbh.cube.rebinning import even_axis, is_uneven, rebinned
from muse_empbh.cube.refusals import RemediableError, Remedy, load_or_refuse
from muse_empbh.cube.sky import WIDE_FIELD_PIXEL, moved_on_sky, read_pixel_scale, read_wcs
from muse_empbh.cube.spectral import check_wavelengths, read_wavelengths
from muse_empbh.cube.stacks import Stack
from muse_empbh.cube.units import MUSE_UNIT, as_flux_density
from muse_empbh.cube.weights import weigh
from muse_empbh.errors import InputError
from muse_empbh.resources import Resources

if TYPE_CHECKING:
    from astropy.wcs import WCS

__all__ = ["digest", "from_arrays", "load_cube"]

_DESCRIPTIVE = (
    "OBJECT",
    "TELESCOP",
    "INSTRUME",
    "DATE-OBS",
    "EXPTIME",
    "ESO INS MODE",
    "GRATING",
    "IFUNAM",
    "SPECSYS",
)
_DEFAULTS = LoadParameters()


def load_cube(source: Any, params: LoadParameters = _DEFAULTS, need_variance: bool = True) -> Cube:
    """Open a cube. Its voxels stay where they are until they are read.

    Parameters
    ----------
    source : path, mpdaf.obj.Cube or Cube
        The path of a FITS file, an ``mpdaf.obj.Cube``, or a `Cube`.
        To the last, only ``mask``, ``fwhm``, ``beta``, ``instrument``, ``sky_offset`` and ``align`` apply.
    params : LoadParameters, optional
        What the file leaves unsaid or ambiguous.
    need_variance : bool
        False for a cube of scores: every valid voxel weighs 1, and the values are not rescaled.

    Returns
    -------
    Cube

    Raises
    ------
    InputError
        When the source is not a usable cube, or could be read in more than one way. The message names
        every option that is needed.

    Examples
    --------
    >>> from muse_empbh.cube import example_path
    >>> cube = load_cube(example_path("udf"))
    >>> flux, weight = cube.read(0, 100)  # both are zero where there is no data
    >>> cube.shape, flux.shape
    ((500, 30, 30), (100, 30, 30))
    """

    if isinstance(source, Cube):
        with naming(source.name):
            return _aligned(_adjusted(source, params), params)
    if isinstance(source, str | os.PathLike):
        with naming(source):
            find = _finder(source, need_variance)
            return _load(Path(source).name, lambda p: find(p).for_passes(), params, need_variance)
    if is_mpdaf_cube(source):
        name = mpdaf_name(source)
        with naming(name):
            find = partial(mpdaf_contents, source, need_variance=need_variance)
            return _load(name, lambda p: find(p).for_passes(), params, need_variance)
    raise InputError(
        f"A {type(source).__name__} is not a cube. Give a path or an mpdaf Cube, or wrap arrays with "
        "muse_empbh.cube.from_arrays."
    )


def open_file(path: str | os.PathLike[str], params: LoadParameters) -> tuple[Cube, Contents]:
    """The cube in a file, and its arrays as they are stored."""
    find = _finder(path, need_variance=True)
    with naming(path):
        return _load(Path(path).name, find, params, need_variance=True), find(params)


def _finder(path: str | os.PathLike[str], need_variance: bool) -> Callable[[LoadParameters], Contents]:
    """It opens the file once, since rehearsals must not unpack it again."""
    return partial(file_contents, path, need_variance=need_variance, read=cache(read_hdus))


def _load(
    name: str, find: Callable[[LoadParameters], Contents], params: LoadParameters, need_variance: bool
) -> Cube:
    return _aligned(load_or_refuse(lambda p: _assemble(find(p), name, p, need_variance), params), params)


def _aligned(cube: Cube, params: LoadParameters) -> Cube:
    """With the given offset, and then with what is left of the offset to the reference. Each applies once."""
    if cube.sky_offset is not None or not (params.sky_offset or params.align):
        return cube
    if cube.wcs is None:
        raise InputError("it has no sky coordinates to correct. Leave out --sky-offset and --align.")
    (east, north), notes = params.sky_offset or (0.0, 0.0), cube.notes
    if params.align:
        found = measure_sky_offset(replace(cube, wcs=moved_on_sky(cube.wcs, east, north)), params.align)
        east, north = east + found.east, north + found.north
        notes += (f"The sky coordinates were moved by {found} to match {Path(params.align).name}.",)
    return replace(cube, wcs=moved_on_sky(cube.wcs, east, north), sky_offset=(east, north), notes=notes)


def from_arrays(
    flux: ArrayLike,
    variance: ArrayLike | None = None,
    *,
    wavelength: ArrayLike | None = None,
    wcs: WCS | None = None,
    fsf: FSF | float | None = None,
    pixel_scale: float = WIDE_FIELD_PIXEL,
    flux_unit: str = MUSE_UNIT,
    air: bool = True,
    name: str = "array",
) -> Cube:
    """Wrap arrays as a cube, without copying them.

    Parameters
    ----------
    flux : array_like
        Of shape (nz, ny, nx). NaN and masked voxels are invalid.
    variance : array_like, optional
        Anything that broadcasts to the flux. With None it is estimated, and borders of zeros are invalid.
    wavelength : array_like, optional
        Of each channel, in Å unless it has a unit. By default MUSE's: from 4750 Å in steps of 1.25 Å.
    wcs : astropy.wcs.WCS, optional
        Its celestial axes are used, and give the pixel scale.
    fsf : FSF or float, optional
        A model, or the FWHM in arcseconds as for ``--fwhm``. By default MUSE's 0.7″ at 7000 Å.
    pixel_scale : float
        In arcseconds, when there is no ``wcs``.
    flux_unit : str
        As in ``BUNIT``. By default MUSE's.
    air : bool
        Whether the wavelengths are in air.
    name : str
        For messages and the provenance.

    Returns
    -------
    Cube

    Examples
    --------
    >>> flux = np.random.default_rng(0).normal(0, 2, (200, 20, 20))
    >>> cube = from_arrays(flux, variance=4.0, fsf=0.6)
    >>> cube.shape, cube.channel_width
    ((200, 20, 20), 1.25)
    """
    notes: list[str] = []
    with naming(name):
        contents = replace(array_contents(flux, variance), cards={"BUNIT": flux_unit})
        shape = contents.flux.shape
        check_size(shape)
        grid = (
            4750 + 1.25 * np.arange(shape[0])
            if wavelength is None
            else u.Quantity(wavelength, u.AA, float).value
        )
        check_wavelengths(grid, shape[0])
        if grid[1] < grid[0]:
            raise InputError("the wavelengths descend. Reverse them, and the arrays with them.")
        if wcs is not None:
            wcs = wcs.celestial
            pixel_scale = read_pixel_scale(wcs, {}, None, notes)
        params = LoadParameters(zero_padding=variance is None, variance_kind="variance")
        instrument = find_instrument({}, None, grid, pixel_scale)
        if fsf is None:
            fsf = assumed_fsf({"INSTRUME": "MUSE"}, grid, pixel_scale, params, [])
        elif not isinstance(fsf, FSF):
            fsf = moffat_fsf(fsf, params.beta, grid, "given", instrument)
        check_fsf(fsf, pixel_scale)
        meaning, tilt = as_flux_density(flux_unit, grid, pixel_scale)
        read_into, unit = weigh(contents, np.zeros(shape[1:], bool), params, True, notes, meaning)
    cube = Cube(
        shape, read_into, grid, wcs, pixel_scale, fsf, unit, air, name, tuple(notes), {}, instrument.name
    )
    return cube if tilt is None else cube.times(tilt)


def digest(source: Any) -> str:
    """The XXH3-128 digest of a file's bytes, or of the wavelengths, flux and weights of a cube in memory."""
    state = xxhash.xxh3_128()
    if isinstance(source, str | os.PathLike):
        try:
            with open(os.path.expanduser(source), "rb", buffering=0) as stream:
                # It starts on a page. A bytearray lies 16 bytes in, where AMD Zen copies five times slower.
                buffer = memoryview(mmap.mmap(-1, 1 << 20))
                while count := stream.readinto(buffer):
                    state.update(buffer[:count])
        except OSError as error:
            raise InputError(f"{source}: cannot be read ({error.strerror}). Check the path.") from None
        return state.hexdigest()
    cube = load_cube(source)
    state.update(np.array(cube.shape, np.int64).tobytes() + cube.wavelength.tobytes())

    def update(_: int, flux: Floats, weight: Floats) -> None:
        state.update(flux.data)
        state.update(weight.data)

    map_blocks(cube, update, Resources(threads=1))
    return state.hexdigest()


def _assemble(contents: Contents, name: str, params: LoadParameters, need_variance: bool) -> Cube:
    notes: list[str] = []
    cards, shape = contents.cards, contents.flux.shape
    check_size(shape)
    stored, air = read_wavelengths(cards, shape[0], params, notes, contents.wavelength_table)
    wavelength = even_axis(stored)
    check_wavelengths(wavelength, shape[0])
    wcs = read_wcs(cards)
    pixel_scale = read_pixel_scale(wcs, cards, params.pixel_scale, notes)

    try:
        left_out, voxel_masks = _mask(params, shape, wcs, pixel_scale, notes)
    except InputError as error:
        raise RemediableError(str(error), Remedy("--mask FILE", {"mask": None})) from None
    contents = replace(contents, flags=contents.flags + voxel_masks)
    if wavelength[1] < wavelength[0]:
        contents, wavelength = contents.flipped(), wavelength[::-1].copy()
        notes.append(
            "The wavelengths descend in the file: channels, and Z_PIX, are counted from the blue end."
        )

    if params.header_fsf and "FSFMODE" in cards:
        fsf = header_fsf(cards, contents.field_map, wavelength, shape[1:], wcs, params, notes)
    else:
        fsf = assumed_fsf(cards, wavelength, pixel_scale, params, notes)
    check_fsf(fsf, pixel_scale)
    instrument = find_instrument(cards, params.instrument, wavelength, pixel_scale)
    stated = stated_unit(cards, params)
    if need_variance and stated and not (params.flux_unit or text(cards, "BUNIT")):
        notes.append(
            f"BUNIT is missing: {instrument.name}'s usual {stated} is assumed. If not, set load.flux_unit."
        )
    meaning, tilt = as_flux_density(stated, wavelength, pixel_scale)
    read_into, unit = weigh(contents, left_out, params, need_variance, notes, meaning)
    if is_uneven(stored):
        read_into, steps = rebinned(read_into, np.sort(stored), wavelength), np.abs(np.diff(stored))
        notes.append(
            f"The file's channels are {steps.min():.3g} to {steps.max():.3g} Å wide. They were rebinned to "
            f"equal steps of {steps.mean():.3g} Å, and Z_PIX counts those."
        )
    header = {key: text(cards, key) for key in _DESCRIPTIVE if key in cards}
    cube = Cube(
        shape,
        read_into,
        wavelength,
        wcs,
        pixel_scale,
        fsf,
        unit,
        air,
        name,
        tuple(notes),
        header,
        instrument.name,
    )
    return cube.times(tilt) if need_variance and tilt is not None else cube


def stated_unit(cards: Cards, params: LoadParameters) -> str:
    """The unit of the stored flux, as the user, the header or else the instrument has it."""
    return params.flux_unit or text(cards, "BUNIT") or named_instrument(cards, params.instrument).unit


def _mask(
    params: LoadParameters, shape: tuple[int, int, int], wcs: WCS | None, pixel_scale: float, notes: list[str]
) -> tuple[NDArray[np.bool_], tuple[Stack, ...]]:
    """The spaxels that the user leaves out, and the voxels if the mask is a cube."""
    slack = math.hypot(*params.sky_offset or ()) + (LARGEST_OFFSET if params.align else 0)
    mask = None if params.mask is None else read_mask(params.mask, shape, wcs, slack / pixel_scale)
    if mask is None or mask.shape[0] > 1:
        return np.zeros(shape[1:], bool), () if mask is None else (mask,)
    left_out = mask.values(0)[0] != 0
    convention = "The mask must be zero where the cube is to be searched, and nonzero where it is left out."
    if left_out.all():
        raise InputError(f"the mask leaves out every spaxel. {convention}")
    if left_out.mean() > 0.5:
        notes.append(f"The mask leaves out {left_out.mean():.0%} of the field. {convention}")
    return left_out, ()


def _adjusted(cube: Cube, params: LoadParameters) -> Cube:
    if params.instrument is not None:
        cube = replace(cube, instrument=named_instrument({}, params.instrument).name)
    if params.fwhm is not None:
        cube = replace(
            cube, fsf=moffat_fsf(params.fwhm, params.beta, cube.wavelength, "given", instrument_of(cube))
        )
        check_fsf(cube.fsf, cube.pixel_scale)
    if params.mask is None:
        return cube
    notes = list(cube.notes)
    spaxels, voxel_masks = _mask(params, cube.shape, cube.wcs, cube.pixel_scale, notes)

    def leave_out(start: int, flux: Floats, weight: Floats) -> None:
        left_out = voxel_masks[0].values(start, len(flux)) != 0 if voxel_masks else spaxels
        np.copyto(flux, 0, where=left_out)
        np.copyto(weight, 0, where=left_out)

    return replace(cube.then(leave_out), notes=tuple(notes))
