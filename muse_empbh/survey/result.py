"""The merged catalogue of a survey, and its file."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from astropy.io import fits
from astropy.table import Table

from muse_empbh.catalogue.columns import KEYWORDS
from muse_empbh.catalogue.table_files import write_tables
from muse_empbh.errors import InputError
from muse_empbh.fdr import resolution_floor
from muse_empbh.pipeline.recipes import Step, changed_plugins
from muse_empbh.survey._unique import UniqueCatalogue
from muse_empbh.survey.fields import Outcome
from muse_empbh.survey.merging import (
    add_survey_keys,
    doubts_on,
    field_table,
    merge_expected,
    merge_lines,
    merge_sources,
)

__all__ = ["Survey", "assemble", "merged_fields", "write_survey"]


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """The lines of many fields, at one false discovery rate."""

    lines: Table
    """The rows of the fields' catalogues that also pass the test over the whole survey, or are obvious."""
    candidates: Table
    """The other rows of the fields' catalogues. No purity is stated for them together."""
    fields: Table
    """One row for each cube, with its STATUS and MESSAGE."""
    alpha: float
    notes: tuple[str, ...]
    sources: Table | None = None
    """After a test of sources: those that it keeps. The FDR is then theirs, not that of ``lines``."""
    expected: Table | None = None
    """With ``sources``, the flux or upper limit of every line that their redshifts predict."""
    unique: UniqueCatalogue | None = None
    """Each object once, with the area and the volume that were searched."""

    @property
    def failed(self) -> Table:
        """The rows of ``fields`` that have no result."""
        return self.fields[self.fields["STATUS"] == "failed"]

    @property
    def distinct(self) -> int:
        """How many lines there are, counting once a line that several fields found."""
        return int((self.lines["DUPLICATE_OF"] == 0).sum())

    def __repr__(self) -> str:
        return (
            f"<Survey of {len(self.fields)} fields, {len(self.failed)} failed: {len(self.lines)} lines "
            f"at alpha = {self.alpha:g}>"
        )


def assemble(outcomes: Sequence[Outcome], alpha: float) -> Survey:
    """Merge the fields that have a result."""
    finished = [outcome for outcome in outcomes if outcome.status != "failed"]
    rows, notes = merge_lines(finished)
    passed = rows["SURVEY_QVALUE"] <= alpha
    kept = passed | rows["OBVIOUS"]
    if not passed.any() and not kept.all():
        tests, nulls = sum(f.header["NTEST"] for f in finished), max(f.header["NNULL"] for f in finished)
        floor = resolution_floor(tests, nulls, alpha)
        tested = "lines" if finished[0].sources is None else "sources"
        notes.append(
            f"The merged table {'holds only the obvious lines' if kept.any() else 'is empty'}, though the "
            f"fields' own catalogues hold {len(rows)} lines. The others are listed in CANDIDATES. "
            f"Over the survey the test keeps at least {floor} {tested} or none, "
            "whatever their scores. A larger null sample (--recipe blackbox) lowers this floor."
        )
    notes += doubts_on(finished)
    sources = expected = None
    if finished[0].sources is not None:
        sources = merge_sources(finished, rows[kept])
        expected = merge_expected(finished, rows[kept], sources)
        add_survey_keys(rows, sources)
    fields = field_table(outcomes, rows[kept])
    return Survey(rows[kept], rows[~kept], fields, alpha, tuple(notes), sources, expected)


def write_survey(
    survey: Survey, path: Path, recipe_digest: str, plugins: Mapping[str, str] | None = None
) -> None:
    """Write ``survey.fits``. ``plugins`` are those of the recipe."""
    per = "line" if survey.sources is None else "source"
    cards = {
        "ALPHA": (survey.alpha, f"false discovery rate of {per.upper()}S, over its rows"),
        "PER": (per, KEYWORDS["PER"]),
        "NFIELDS": (len(survey.fields) - len(survey.failed), "fields merged"),
        "NFAILED": (len(survey.failed), "cubes without a result"),
        "NTEST": (int(survey.fields["NTEST"].sum()), "maxima tested in all fields"),
        "NLINES": (len(survey.lines), "rows of LINES"),
        "NUNIQUE": (survey.distinct, "rows with DUPLICATE_OF = 0"),
        "RDIGEST": (recipe_digest, "digest of the recipe"),
        **({"PLUGINS": (json.dumps(plugins), "")} if plugins else {}),
        **{f"NOTE{number}": (note, "") for number, note in enumerate(survey.notes, start=1)},
    }
    tables = {"LINES": survey.lines, "CANDIDATES": survey.candidates, "FIELDS": survey.fields}
    write_tables(path, cards, tables | {"SOURCES": survey.sources, "EXPECTED": survey.expected})


def merged_fields(path: Path, recipe_digest: str, steps: Sequence[Step] = ()) -> dict[str, str]:
    """The digests of the fields of an earlier ``survey.fits``, by name, if it has the same recipe."""
    if not path.exists():
        return {}
    try:
        with fits.open(path) as hdus:
            same_recipe, rows = hdus[0].header["RDIGEST"] == recipe_digest, hdus["FIELDS"].data
            changed = changed_plugins(steps, dict(json.loads(hdus[0].header.get("PLUGINS", "{}"))))
            digests = {row["FIELD"]: row["DIGEST"] for row in rows if row["STATUS"] != "failed"}
    except (OSError, KeyError, TypeError, ValueError):
        raise InputError(f"{path} already exists. Choose another output, or pass --overwrite.") from None
    if changed:
        raise InputError(f"{path} is out of date. {changed[0]} Choose another output, or pass --overwrite.")
    if not same_recipe:
        raise InputError(
            f"{path} came from another recipe, level or release. Choose another output, or pass --overwrite."
        )
    return digests
