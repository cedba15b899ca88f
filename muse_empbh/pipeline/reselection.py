"""Go back to a finished run: select again from its extrema, or reopen its cube."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, Table

from muse_empbh.catalogue.columns import KEYWORDS
from muse_empbh.catalogue.result import ResultData
from muse_empbh.catalogue.table_files import CREATOR
from muse_empbh.cube import Cube, digest
from muse_empbh.cube.given import GIVEN_NAME
from muse_empbh.cube.mpdaf_files import whole_file
from muse_empbh.errors import InputError, MuseEmpbhWarning
from muse_empbh.pipeline._resolving import step_from
from muse_empbh.pipeline._result import Result
from muse_empbh.pipeline._steps import phases_of
from muse_empbh.pipeline.assembly import assemble
from muse_empbh.pipeline.limits import fit_in_memory
from muse_empbh.pipeline.provenance import Record, records_of
from muse_empbh.pipeline.recipes import (
    Recipe,
    Step,
    changed_plugins,
    recipe_text,
    stored_recipe,
    stored_tables,
    toml_values,
)
from muse_empbh.pipeline.runner import (
    Products,
    Progress,
    load_source,
    run_stages,
    run_steps,
    run_unless_given,
)
from muse_empbh.pipeline.settings import anchored, check_velocity
from muse_empbh.resources import Resources
from muse_empbh.stages.flags import LineFlag
from muse_empbh.stages.line_table import strongest_lines
from muse_empbh.stages.null import Symmetry
from muse_empbh.stages.phases import Phase
from muse_empbh.stages.products import Exposures, Measurements, Nebulae, SavedNoise, rows_at
from muse_empbh.stages.select import Selection

__all__ = ["reopen", "reselect"]


def reselect(
    result: Result,
    alpha: float | None = None,
    method: str | None = None,
    *,
    per: str | None = None,
    wavelength: Sequence[Any] | None = None,
    exclude_wavelength: Sequence[Any] | None = None,
    redshift: Any = None,
    velocity: Any = None,
    mask: Any = None,
    cube: Any = None,
    resources: Resources = Resources(),
    progress: Progress | None = None,
) -> Result:
    """Test a result again, or a part of it, from its extrema and without filtering again.

    The lines are measured again if the cube is unchanged. Otherwise the earlier measurements are carried
    over, new lines are left blank, and a note says so.

    Parameters
    ----------
    result : Result
        As `detect` made it, or as it was read back.
    alpha : float, optional
        The target false discovery rate. By default the result's.
    method : {"empbh", "origin"}, optional
        The rule that fills ``lines``. By default the result's.
    per : {"line", "source"}, optional
        What the FDR is a share of. By default the result's.
    wavelength : (float, float) or a list of such, optional
        Test only the peaks between these, in Å, against the null scores there and where the noise is alike.
    exclude_wavelength : (float, float) or a list of such, optional
        Leave the peaks between these out of the test, and the null scores too.
    redshift : float or (float, float), optional
        Test only the strong lines around this redshift, or between these two.
    velocity : float, optional
        How far to each side of one redshift, in km/s. By default 500.
    mask : path, array or mpdaf.obj.Image, optional
        An image that is nonzero where peaks are not to be tested.
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube, optional
        The cube, if its file has moved or it was given in memory.
    resources : Resources, optional
        The threads and memory to use, from `make_resources`.
    progress : callable, optional
        Called with the name of each stage as it starts.

    Returns
    -------
    Result

    Examples
    --------
    >>> from muse_empbh import detect
    >>> from muse_empbh.cube import example_path
    >>> result = detect(example_path("abell478"), alpha=0.3, fwhm=1.0)
    >>> 0 < len(reselect(result, alpha=0.2).lines) == int((result.lines["QVALUE"] <= 0.2).sum())
    True
    """
    choice = {
        "alpha": alpha,
        "method": method or None,
        "per": per,
        "wavelength": None if wavelength is None else list(wavelength),
        "exclude_wavelength": None if exclude_wavelength is None else list(exclude_wavelength),
        "redshift": redshift,
        "velocity": velocity,
        "mask": anchored(mask, Path()),
    }
    check_velocity(redshift, velocity)
    return retest(result, choice, cube, resources, progress)


def retest(
    result: Result,
    choice: dict[str, Any],
    cube: Any,
    resources: Resources,
    progress: Progress | None,
    selection: Selection | None = None,
) -> Result:
    """Run the test with the parameters in ``choice`` that are not None, and then the steps after it.

    A ``selection`` that was made elsewhere stands in for the test's.
    """
    resources = fit_in_memory(result.grid, resources, searching=False)
    # The provenance says which steps to run again, so that plug-ins before the test need not be installed.
    records = records_of(result.provenance)
    start = next(index for index, record in enumerate(records) if "selection" in record.makes)
    records, earlier = records[:start], {record.stage: record for record in records[start:]}
    document = stored_tables(result.recipe)
    names = [name for name in earlier if name in document.get("stages", earlier)]
    table = document[names[0]] = (
        document.get(names[0], {})
        | {"alpha": result.header["ALPHA"], "method": result.header["METHOD"]}
        | {key: value for key, value in choice.items() if value is not None}
    )
    test, *later = (step_from(name, document.get(name, {}), {}, Path(), earlier[name]) for name in names)
    table |= toml_values(test.params)
    if selection is not None:
        test = replace(test, stage=replace(test.stage, function=lambda **_: selection))

    products, missing = _saved_products(result), ""
    try:
        read = {name for step in later if _reads_voxels(step) for name in step.stage.arguments}
        products |= _reopen(result, cube, resources, read)
    except InputError as error:
        if cube is not None:
            raise
        missing = str(error)
    records += run_steps([test], products, resources, progress)
    for step in later:
        reason = (step.stage.absent or missing) if _reads_voxels(step) else ""
        if not reason:
            records += run_steps([step], products, resources, progress)
        elif "lines" in step.stage.makes:
            records.append(_carry_over(step, result.lines, products["lines"], reason))
            if "nebulae" in step.stage.makes:
                products["nebulae"] = _carry_maps(result, products["lines"])
            if "measurements" in step.stage.makes:
                products["measurements"] = _carry_expected(result, products["lines"])
        else:
            records.append(earlier[step.name])

    if "plugin_versions" in document:
        document["plugin_versions"] |= {step.name: step.stage.label for step in later if step.stage.foreign}
    recipe = recipe_text(document) if result.recipe else ""
    path = Path(cube).expanduser().absolute() if isinstance(cube, str | Path) else result.input_path
    new = assemble(products, records, recipe, path, result.header["DIGEST"])
    if earlier_release(result):
        new.header["SEARCHBY"] = _searched_by(result), KEYWORDS["SEARCHBY"]
    new.header.extend([card for card in result.header.cards if card.keyword not in KEYWORDS], unique=True)
    given = result.given_cube if cube is None else None if isinstance(cube, str | Path) else cube
    return replace(new, cube=new.cube or result.cube, given_cube=given)


def reopen(result: Result, cube: Any = None, resources: Resources = Resources()) -> Products:
    """Make a run's continuum, background and noise again, from its unchanged input.

    Parameters
    ----------
    result : Result
        As `detect` made it, or as it was read back.
    cube : path, mpdaf.obj.Cube or muse_empbh.cube.Cube, optional
        The cube, if its file has moved or it was given in memory.
    resources : Resources, optional
        The threads and memory to use. They never change the result.

    Returns
    -------
    dict
        ``source``, ``cube`` and, if the recipe has them, ``continuum``, ``background`` and ``noise``.

    Raises
    ------
    InputError
        If the cube is gone, or differs from the one that was searched.

    Examples
    --------
    >>> from muse_empbh import detect
    >>> from muse_empbh.cube import example_path
    >>> result = detect(example_path("abell478"), fwhm=1.0)
    >>> flux, weight = reopen(result)["cube"].read(1890, 1910)  # Hα, without the continuum
    """
    return _reopen(result, cube, fit_in_memory(result.grid, resources, searching=False), ())


def as_searched(result: Result, cube: Any = None, resources: Resources = Resources()) -> Products:
    """As `reopen`, but ``cube`` has every correction, those of the sky's residuals included."""
    return _reopen(result, cube, fit_in_memory(result.grid, resources, searching=False), ["cube"])


def each_correction(result: Result, cube: Any, resources: Resources) -> tuple[Products, dict[str, Cube]]:
    """As `as_searched`, and also the cube as it was loaded and after each step that changes it."""
    source, recipe = unchanged_source(result, cube)
    products: Products = {"source": source, "cube": source, "recipe": recipe}
    cubes = {"as loaded": source}
    resources = fit_in_memory(result.grid, resources, searching=False)
    for step, phase in zip(recipe.steps, phases_of(recipe.steps), strict=True):
        if phase is Phase.CORRECT:
            run_unless_given(step, products, resources, _kept_products(result))
            if "cube" in step.stage.makes:
                cubes[f"after {step.name}"] = products["cube"]
    return products, cubes


def earlier_release(result: Result) -> list[str]:
    """A note, if the cube was searched by another release than this one."""
    if (release := _searched_by(result)) == CREATOR:
        return []
    return [
        f"This result was made by {release}. The corrections are made again by today's {CREATOR}, and may "
        "differ from those of that run. Run detect again for a result that matches them."
    ]


def _searched_by(result: Result) -> str:
    return str(result.header.get("SEARCHBY", result.header["CREATOR"]))


def unchanged_source(result: Result, cube: Any, how: str = "with --cube") -> tuple[Cube, Recipe]:
    """A result's cube as it was loaded, and its recipe. A cube or a file that has changed is refused.

    ``how`` tells the user the way to name another cube.
    """
    if not result.recipe:
        raise InputError("this result was not made from a cube by detect. Run detect on the cube.")
    if cube is None:
        is_there = result.input_path and result.input_path.is_file()
        cube = result.input_path if is_there or result.given_cube is None else result.given_cube
    if cube is None:
        raise InputError(
            f"the cube {result.grid.name} was given in memory, and was not saved with the result. Pass it "
            f"again in Python, or write it to a file and give that {how}."
        )
    is_file = isinstance(cube, str | Path)
    if is_file and not Path(cube).expanduser().is_file():
        raise InputError(f"the cube {cube} is not there. Give its new place {how}.")

    recipe, records = recipe_of(result), records_of(result.provenance)
    source = load_source(cube, recipe)
    if not _was_searched(result, cube, source, recipe):
        name, searched = (
            cube if is_file else source.name,
            "" if result.input_path else f", {result.grid.name}",
        )
        raise InputError(
            f"the cube {name} differs from the one that was searched{searched}. Give that one {how}."
        )
    for note in changed_plugins(recipe.steps, {record.stage: record.function for record in records}):
        warnings.warn(note, MuseEmpbhWarning, stacklevel=2)
    digests = records[0].counts.get("digests", {})
    for file, parameter in recipe.files.items():
        if parameter.startswith("load.") and not _is_unchanged(file, digests):
            raise InputError(f"{file} has changed since the run. Restore it, or run detect again.")
    return source, recipe


def recipe_of(result: ResultData) -> Recipe:
    """That of a finished run. A plug-in that is not at hand is an error only once it has to run."""
    return stored_recipe(result.recipe, records_of(result.provenance))


def _was_searched(result: Result, cube: Any, source: Cube, recipe: Recipe) -> bool:
    """The digest is that of a file's bytes, or that of the voxels if no file held them."""
    searched = result.header["DIGEST"]
    if isinstance(cube, str | Path):
        return digest(cube) == searched or digest(source) == searched
    file = whole_file(cube) or result.input_path
    if file and os.path.isfile(file) and digest(file) == searched:
        searched = digest(load_source(file, recipe))
    return digest(source) == searched


def _is_unchanged(file: Path, digests: dict[str, str]) -> bool:
    """A file that holds an object from Python moves with its result, and is named for its digest."""
    return digest(file) == (file.stem[-32:] if GIVEN_NAME.fullmatch(file.name) else digests.get(str(file)))


def _reopen(result: Result, cube: Any, resources: Resources, read: Iterable[str]) -> Products:
    source, recipe = unchanged_source(result, cube)
    # What the correcting steps measure is always made again. A bare correction is, if it is to be read.
    unread = {"cube", "correction"}.difference(read)
    wanted = [
        step.name
        for step, phase in zip(recipe.steps, phases_of(recipe.steps), strict=True)
        if phase is Phase.CORRECT and not unread.issuperset(step.stage.makes)
    ]
    if not wanted:
        return {"source": source, "cube": source, "recipe": recipe}
    return run_stages(source, recipe, resources, until=wanted[-1], given=_kept_products(result))


def _kept_products(result: Result) -> Products:
    """The corrections need no exposures, and the background is the run's own."""
    return {"exposures": Exposures()} | ({"background": result.background} if result.background else {})


def _reads_voxels(step: Step) -> bool:
    """Whether a step after the test may need the cube itself. Grouping needs only its grid."""
    return "grouping" not in step.stage.makes


def _saved_products(result: Result) -> Products:
    """What a result keeps of the products, which is all that the test and the grouping read."""
    products: Products = {"source": result.grid, "cube": result.grid, "extrema": result.extrema}
    if result.background is not None:
        products["background"] = result.background
    if result.white is not None:
        products["white"] = result.white
    if result.noise_spectrum is not None:
        products["noise"] = SavedNoise(result.noise_spectrum, result.noise_map)
    if result.symmetry is not None:
        products["symmetry"] = Symmetry(result.symmetry, result.header["SYMMETRY"], {})
    return products


def _carry_maps(result: Result, lines: Table) -> Nebulae:
    """The maps of the rows that ``result`` has too, under their new IDs."""
    old = np.append(result.lines["ID"], 0)[rows_at(result.lines, lines)].tolist()
    maps = result.nebulae or {}
    return Nebulae(
        lines, {new: maps[was] for new, was in zip(lines["ID"].tolist(), old, strict=True) if was in maps}
    )


def _carry_expected(result: Result, lines: Table) -> Measurements:
    """The measured lines of the sources of ``result``, each under the voxel of its source's strongest row."""
    if result.expected is None or "CONTINUUM" not in result.expected.colnames:
        return Measurements(lines)
    expected = result.expected[np.isfinite(result.expected["CONTINUUM"])]
    expected.update(strongest_lines(result.lines)["X_PIX", "Y_PIX", "Z_PIX"][expected["SOURCE_ID"] - 1])
    return Measurements(lines, expected)


def _carry_over(step: Step, old: Table, new: Table, reason: str) -> Record:
    """Copy the measured columns to the rows of ``new`` that ``old`` has too."""
    rows = rows_at(old, new)
    known = rows >= 0
    shared = int(known.sum())
    for column in old.itercols():
        if column.name == "FLAGS" or column.name not in (*new.colnames, "SOURCE_SCORE"):
            values = np.zeros((len(new), *column.shape[1:]), column.dtype)
            if column.dtype.kind == "f":
                values[:] = np.nan
            values[known] = column[rows[known]]
            new[column.name] = Column(values, unit=column.unit, description=column.description)
    new["FLAGS"][~known] = LineFlag.POOR_FIT
    note = (
        f"Stage {step.name!r} was not run again: {reason} The values of {shared} lines are carried over, "
        f"and those of {len(new) - shared} are left blank."
    )
    counts = {"carried_over": shared, "blank": len(new) - shared}
    return Record(
        step.name, step.stage.label, step.params.model_dump(mode="json"), (), ("lines",), counts, [note]
    )
