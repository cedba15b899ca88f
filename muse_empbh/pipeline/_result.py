"""The result that users hold: a catalogue that can also save and show itself."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from muse_empbh.catalogue.files import read_fields, write_catalogue
from muse_empbh.catalogue.result import ResultData, result_folder
from muse_empbh.errors import InputError
from muse_empbh.output import PathLike
from muse_empbh.pipeline.settings import checked
from muse_empbh.resources import Resources

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from muse_empbh.completeness import Completeness
    from muse_empbh.explain import Explanation
    from muse_empbh.extract import Extraction


class Result(ResultData):
    """The detections, with all that is needed to select again or to draw them.

    In a notebook it displays its verdict, its field and its strongest lines.

    Attributes
    ----------
    lines : Table
        One row per detection, strongest first.
    sources : Table
        One row per object.
    expected : Table or None
        The flux or upper limit of every line that each source's ``Z_BEST`` predicts.
    nebulae : dict or None
        With the recipe ``extended``: the mask, maps and spectrum of each row of ``lines``, by its ``ID``.
    candidates : Table
        The strongest maxima that were not kept.
    provenance : Table
        One row per stage.
    header : Header
        The level, the sample sizes, and each rule's count and threshold: None if it keeps nothing.
    notes : tuple of str
        Every warning and assumption of the run.
    extrema : Extrema
        The maxima, and the null sample. Its table ``vetoed`` says why a peak was dropped or lowered.
    symmetry : Table or None
        The comparison of the two. The verdict is ``header["SYMMETRY"]``.
    grid : Cube
        The cube's shape, wavelengths, WCS and FSF, without its voxels.
    white, noise_spectrum : ndarray or None
        The white-light image, and the standard deviation of a typical voxel in each channel.
    noise_map : ndarray or None
        Each spaxel's noise over ``noise_spectrum``. Results of earlier releases lack it.
    recipe : str
        The text of ``recipe.toml``.
    """

    def write(self, folder: PathLike, overwrite: bool = False, report: bool = False) -> None:
        """Save the result in a folder, all or nothing.

        Parameters
        ----------
        folder : path
            Created if absent. It may hold other files.
        overwrite : bool
            Whether an earlier result there may be replaced.
        report : bool
            Whether to write ``report.html`` too.
        """
        inputs = [self.input_path] if self.input_path else []
        with result_folder(folder, overwrite, inputs) as new:
            write_files(self, new, report)

    def select(self, alpha: float | None = None, method: str | None = None, **options: Any) -> Result:
        """Test it again, or a part of it. The arguments are those of `muse_empbh.pipeline.reselect`."""
        from muse_empbh.pipeline.reselection import reselect

        return reselect(self, alpha, method, **options)

    def extract(
        self, targets: Any, alpha: float | None = None, *, cube: Any = None, **options: Any
    ) -> Extraction:
        """Measure the rows of a catalogue in its cube, as `muse_empbh.extract.extract` does."""
        from muse_empbh.extract import extract

        return extract(cube, targets, alpha, result=self, **options)

    def explain(self, where: Any, wavelength: Any = None, **options: Any) -> Explanation:
        """Say why a place has a row or has none, as `muse_empbh.explain.explain` does."""
        from muse_empbh.explain import explain

        return explain(self, where, wavelength, **options)

    def completeness(
        self, *, cube: Any = None, resources: Resources = Resources(), **params: Any
    ) -> Completeness:
        """Measure its selection function, with the ``params`` of `CompletenessParameters`."""
        from muse_empbh.completeness import CompletenessParameters, measure_completeness

        checked_params = checked(CompletenessParameters, "completeness", params)
        return measure_completeness(cube, params=checked_params, resources=resources, result=self)

    def spectrum(self, source: int, *, cube: Any = None, resources: Resources = Resources()) -> Table:
        """The spectrum of the source with this ``ID``, as ``LBDA_OBS``, ``FLUX`` and ``FLUX_ERR``.

        It is weighted by the source's profile, and its neighbours are subtracted. The first call reads the
        cube for all the sources. Give ``cube`` if its file has moved.
        """
        from muse_empbh.extract._scene import source_spectra

        if source not in self.sources["ID"]:
            raise InputError(
                f"There is no source {source}: the catalogue has {len(self.sources)}. Check the ID."
            )
        if "_spectra" not in vars(self):
            vars(self)["_spectra"] = source_spectra(self, cube, resources)
        return vars(self)["_spectra"].table(source - 1)

    def plot(self, source: int, **options: Any) -> Figure:
        """A figure of a source's `spectrum`, with a panel for each of its strongest lines."""
        from muse_empbh.report.spectrum_figure import source_figure

        return source_figure(self, source, self.spectrum(source, **options))

    def _repr_html_(self) -> str:
        from muse_empbh.report.page import summary_html

        return summary_html(self)


def write_files(result: Result, folder: Path, report: bool, resources: Resources = Resources()) -> None:
    """Write straight into ``folder``, which `output_folder` gave."""
    write_catalogue(result, folder)
    if report:
        from muse_empbh.report import write_report

        write_report(result, folder / "report.html", result.cube, resources)


def read_result(folder: str | os.PathLike[str]) -> Result:
    """Read a result that this or an earlier release saved.

    Parameters
    ----------
    folder : path
        The folder, or its ``catalogue.fits``.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If a file is missing or damaged, or comes from a later release.

    Examples
    --------
    >>> from muse_empbh import detect
    >>> from muse_empbh.simulate import simulate
    >>> result = detect(simulate((400, 32, 32), emitters=12).cube, output="run", report=False)
    >>> len(read_result("run").lines) == len(result.lines)
    True
    """
    return Result(**read_fields(folder))
