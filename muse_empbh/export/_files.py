"""From a result to a folder of files for other tools."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.export._cubes import CUBE_FILES, write_cubes
from muse_empbh.export._spectra import chosen, spectrum_name, write_spectra
from muse_empbh.extract import Extraction, read_extraction
from muse_empbh.extract._result import EXTRACTION_FILES
from muse_empbh.extract._scene import source_spectra
from muse_empbh.output import PathLike, output_file, output_folder
from muse_empbh.pipeline import Result, read_result
from muse_empbh.pipeline.limits import fit_in_memory
from muse_empbh.pipeline.reselection import as_searched, earlier_release
from muse_empbh.pipeline.runner import Progress
from muse_empbh.resources import Resources


def export(
    result: Result | Extraction | PathLike,
    what: str,
    output: PathLike,
    *,
    air: bool | None = None,
    ids: Sequence[int] | None = None,
    cube: Any = None,
    overwrite: bool = False,
    resources: Resources = Resources(),
    progress: Progress | None = None,
) -> list[Path]:
    """Write a result's cubes, spectra or figure, all or nothing.

    Parameters
    ----------
    result : Result, Extraction or path
        What `detect` or `extract` made. A folder that holds both stands for the first.
    what : {"cubes", "spectra", "figure"}
        The corrected cube and the scores; the spectrum of each source or target; or a PDF of the ranked
        maxima and minima.
    output : path
        The folder for the files.
    air : bool, optional
        For spectra: whether the wavelengths are to be in air or in vacuum. By default as the cube has them.
    ids : list of int, optional
        For spectra: the sources or targets to write. By default all.
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube, optional
        The cube, if its file has moved.
    overwrite : bool
        Whether earlier files of these names may be replaced.
    resources : Resources, optional
        The threads and memory to use.
    progress : callable, optional
        Called with the name of each step as it starts.

    Returns
    -------
    list of Path
        The files that were written.

    Examples
    --------
    >>> from muse_empbh import detect
    >>> from muse_empbh.cube import example_path
    >>> [path.name for path in export(detect(example_path("udf")), "cubes", "cubes")]
    ['corrected.fits', 'score.fits', 'snr.fits']
    """
    if what not in ("cubes", "spectra", "figure"):
        raise InputError(f"{what!r} cannot be exported. Give cubes, spectra or figure.")
    found, progress = _opened(result), progress or (lambda _: None)
    if what != "spectra" and (air is not None or ids):
        raise InputError("--air, --vacuum and --id are for spectra. Leave them out.")
    if what != "spectra" and isinstance(found, Extraction):
        raise InputError(f"Only a search has its {what}. Give a folder that detect wrote.")
    if what == "figure" and isinstance(found, Result):
        return [_export_figure(found, Path(output).expanduser() / "ranked-scores.pdf", overwrite)]
    kind, rows = ("target", found.targets) if isinstance(found, Extraction) else ("source", found.sources)
    numbers = chosen(ids, len(rows), kind)
    names = CUBE_FILES if what == "cubes" else [spectrum_name(kind, n) for n in (numbers if ids else [None])]
    notes = earlier_release(found) if isinstance(found, Result) else []
    inputs = [each for each in (cube, getattr(found, "input_path", None)) if isinstance(each, str | Path)]

    with output_folder(output, overwrite, names=names, inputs=inputs) as new:
        if isinstance(found, Result) and what == "cubes":
            progress("read the cube")
            resources = fit_in_memory(found.grid, resources)
            notes += write_cubes(as_searched(found, cube, resources), new, resources, progress)
        elif numbers:
            progress("spectra")
            spectra = (
                found.spectra if isinstance(found, Extraction) else source_spectra(found, cube, resources)
            )
            progress("write")
            write_spectra(
                new, kind, spectra if air is None else spectra.in_medium(air), rows, numbers, found.header
            )
        written = sorted(Path(output).expanduser() / path.name for path in new.iterdir())
    for note in notes:
        warnings.warn(note, MuseEmpbhWarning, stacklevel=2)
    return written


def _export_figure(result: Result, path: Path, overwrite: bool) -> Path:
    from muse_empbh.report.ranked_figure import write_ranked_figure

    with output_file(path, overwrite) as new:
        write_ranked_figure(result, new)
    return path


def _opened(result: Result | Extraction | PathLike) -> Result | Extraction:
    if isinstance(result, Result | Extraction):
        return result
    path, targets = Path(result).expanduser(), EXTRACTION_FILES[0]
    is_extraction = path.name == targets or (
        (path / targets).is_file() and not (path / "catalogue.fits").is_file()
    )
    return read_extraction(path) if is_extraction else read_result(path)
