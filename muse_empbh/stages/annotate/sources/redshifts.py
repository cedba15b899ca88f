"""Each source's redshifts. The posterior says what its lines are, and their centres give the values."""

import numpy as np
from astropy.table import Table

from muse_empbh.cube.model import Cube
from muse_empbh.stages._model.broad import BROAD
from muse_empbh.stages._model.identities import RANKED
from muse_empbh.stages._model.membership import Membership
from muse_empbh.stages._model.priors import (
    BLUR,
    LOG_REST,
    LYMAN_ALPHA,
    NAMES,
    SHIFT,
    SPLIT,
    line_numbers,
    log_vacuum,
)
from muse_empbh.stages._model.records import Array, Mask, Rows
from muse_empbh.stages._numerics.profiles import FWHM_PER_SIGMA
from muse_empbh.stages._numerics.robust import reciprocal
from muse_empbh.stages.line_table import measured, peak_voxels
from muse_empbh.stages.products import Identities
from muse_empbh.stages.rest_lines import LIGHT_SPEED

REDSHIFT_COLUMNS = (
    ("Z_BEST", "Z_PROB", "Z_LINE"),
    ("Z_2", "Z_PROB_2", "Z_LINE_2"),
    ("Z_3", "Z_PROB_3", "Z_LINE_3"),
)
"""For each of the likeliest redshifts: its value, its probability, and what the strongest line then is."""
_SURE = 0.9
"""Several lines give a ``Z`` if their redshift has this probability."""
_ASYMMETRY = 0.02
"""A fitted centre is uncertain by this share of the FWHM at any S/N, since no real line is symmetric."""
_BLENDED, _ABSORBED = 0.1, 0.3
"""That share for a broad line, which is a blend; and for broad Lyα, whose blue half the forest absorbs."""
_OUTLYING = 3
"""A line this many errors from the others has half its weight in the mean, since it may be misnamed."""


def best_redshifts(known: Identities, identity: Rows) -> dict[str, np.ndarray]:
    """The likeliest redshift and the runners-up of these rows of ``known.sources``. Row -1 has none."""
    z, probability = np.full((2, len(identity), RANKED), np.nan)
    names, rows = np.zeros(z.shape, "U9"), known.sources[identity[identity >= 0]]
    z[identity >= 0] = rows["Z"]
    probability[identity >= 0] = rows["PROBABILITY"]
    names[identity >= 0] = rows["LINE"]
    columns: dict[str, np.ndarray] = {}
    for rank, keys in enumerate(REDSHIFT_COLUMNS):
        columns |= dict(zip(keys, (z[:, rank], probability[:, rank], names[:, rank]), strict=True))
    return columns


def find_redshifts(
    cube: Cube, lines: Table, members: Membership, leads: Rows, expected: Table
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The redshift columns of ``SOURCES``, and the name of each of ``lines`` whose source has a ``Z``."""
    columns, count = best_redshifts(members.identities, members.identity[leads]), len(leads)
    listed = expected[expected["ROW"] >= 0]
    listed = listed[np.argsort(-lines["SCORE"].value[listed["ROW"]], kind="stable")]
    source, line = listed["SOURCE_ID"].value - 1, line_numbers(listed["LINE"].value)
    stretch, error = _stretches(cube, lines, listed, line)

    columns["Z_BEST_ERR"] = (1 + columns["Z_BEST"]) * cube.channel_width / cube.wavelength.mean()
    own = listed["LINE"].value == columns["Z_LINE"][source]
    columns["Z_BEST"][source[own]] = np.expm1(stretch[own])
    columns["Z_BEST_ERR"][source[own]] = (np.exp(stretch) * error)[own]

    distinct = np.bincount(source, minlength=count)
    mean, mean_error = _robust_means(source, stretch - SHIFT[line], np.hypot(error, BLUR[line]), distinct)
    # A broad line has no peak to speak of, so all the lines together give the redshift.
    broad, shift = source[own & _is_broad(listed)], SHIFT[line[own & _is_broad(listed)]]
    columns["Z_BEST"][broad] = np.expm1(mean[broad] + shift)
    columns["Z_BEST_ERR"][broad] = np.exp(mean[broad]) * mean_error[broad]

    sure = (distinct > 1) & (columns["Z_PROB"] >= _SURE)
    columns["Z"] = np.where(sure, np.expm1(mean), np.nan)
    columns["Z_ERR"] = (1 + columns["Z"]) * mean_error
    unnamed = np.isin(leads, members.lead[(members.line < 0) & (members.lead != np.arange(len(lines)))])
    cases = {"secure": sure & (distinct > 2), "pair": sure, "ambiguous": distinct > 1, "unmatched": unnamed}
    columns["Z_STATUS"] = np.select(list(cases.values()), list(cases), "lone").astype("U9")
    columns["Z_OPTIONS"] = _options(members.identities, members.identity[leads], columns, source, line)

    names = np.append(members.identities.lines["LINE"].value, "")[members.line]
    return columns, np.where(np.isin(members.lead, leads[sure]), names, "").astype("U9")


def _robust_means(source: Rows, values: Array, errors: Array, counts: Rows) -> tuple[Array, Array]:
    """Each source's weighted mean and its error, which grows if the values scatter more than they should."""
    pulls = np.zeros(len(values))
    for _ in range(10):
        weight = 1 / (errors**2 * (1 + (pulls / _OUTLYING) ** 2))
        variance = reciprocal(np.bincount(source, weight, len(counts)))
        mean = np.bincount(source, weight * values, len(counts)) * variance
        pulls = (values - mean[source]) / errors
    scatter = np.bincount(source, weight * (pulls * errors) ** 2, len(counts)) / np.maximum(counts - 1, 1)
    return mean, np.sqrt(variance * np.maximum(scatter, 1))


def _stretches(cube: Cube, lines: Table, listed: Table, line: Rows) -> tuple[Array, Array]:
    """ln(1 + z) by each detected line, and its error."""
    rows = lines[listed["ROW"].value]
    wavelength = measured(
        listed, "LBDA_FIT", measured(rows, "LBDA_FIT", cube.wavelength[peak_voxels(rows)[0]])
    )
    # A centre that was fitted without regard to a doublet lies anywhere between its members.
    rough = np.hypot(measured(rows, "LBDA_ERR", cube.channel_width / 2), wavelength * SPLIT[line] / 4)
    width = measured(listed, "FWHM", 0)
    share = np.where(_is_broad(listed), np.where(line == LYMAN_ALPHA, _ABSORBED, _BLENDED), _ASYMMETRY)
    error = np.hypot(measured(listed, "LBDA_ERR", rough), share * width)
    return log_vacuum(cube, wavelength) - LOG_REST[line], np.maximum(error / wavelength, 1 / LIGHT_SPEED)


def _is_broad(listed: Table) -> Mask:
    return measured(listed, "FWHM", 0) > FWHM_PER_SIGMA * BROAD * measured(listed, "LBDA_FIT", np.inf)


def _options(
    known: Identities, identity: Rows, columns: dict[str, np.ndarray], source: Rows, line: Rows
) -> np.ndarray:
    """Every plausible identification as text, from the highest redshift down."""
    names: list[list[str]] = [[] for _ in identity]
    for number, name in zip(source.tolist(), NAMES[line].tolist(), strict=True):
        names[number].append(name)
    redshifts = known.sources["PLAUSIBLE_Z"].tolist()
    leading = known.sources["PLAUSIBLE_LINE"].tolist()
    texts = []
    for number, row in enumerate(identity.tolist()):
        options = (
            [pair for pair in zip(redshifts[row], leading[row], strict=True) if pair[1]] if row >= 0 else []
        )
        if options:
            sure = np.isfinite(columns["Z"][number])
            best = columns["Z" if sure else "Z_BEST"][number], "+".join(names[number][:3]) or options[0][1]
            options = [best] if sure else [best, *options[1:]]
        texts.append("; ".join(f"{name} z={z:.4f}" for z, name in sorted(options, reverse=True)))
    return np.array(texts, str)
