"""The numbers of a paper's tables against the truth, on mock fields with a deep field's galaxies.

    python benchmarks/fluxes.py [--seeds 10] [--first-seed 0] [--kinds deep crowded]

Each field is searched with the default recipe. Prints Markdown tables.
"""

import numpy as np
from astropy.table import Table, vstack
from galaxies import ONE_THREAD, held
from purity import on_fields, print_table

from muse_empbh._data import read_data
from muse_empbh.pipeline import load_recipe, run_stages
from muse_empbh.simulate import match_sources, simulate
from muse_empbh.stages.rest_lines import air_to_vacuum

KINDS = {"deep": {"kind": "deep"}, "crowded": {"kind": "deep", "population": 3}}
LEVELS = ((0, 3), (3, 10), (10, 20), (20, 50), (50, np.inf), (10, np.inf))
GROUPS = {
    "Lyα": ["LYALPHA"],
    "[O II]": ["OII3727"],
    "[O III]": ["OIII4959", "OIII5007"],
    "Hα": ["HALPHA"],
    "Hβ": ["HBETA"],
    "Hγ and Hδ": ["HGAMMA", "HDELTA"],
}
REST = dict(read_data("galaxy_lines").iterrows("NAME", "WAVELENGTH"))


def true_redshift(source, own, systemic):
    """Z_BEST of a Lyα emitter is that of its red peak."""
    peaks = own[own["LINE"] == "LYALPHA"]
    if source["Z_LINE"] != "LYALPHA" or not len(peaks):
        return systemic
    return float(air_to_vacuum(peaks["LBDA_OBS"][peaks["FLUX"].argmax()])) / REST["LYALPHA"] - 1


def compare(products, mock):
    """The lines and the sources that have the right identification, each beside the truth."""
    grouping, truth = products["grouping"], mock.truth
    outcome, lines, sources = match_sources(grouping.lines, truth), [], []
    redshifts = dict(mock.objects.iterrows("OBJECT_ID", "REDSHIFT"))
    for source, line, repeated in zip(grouping.sources, outcome.line, outcome.repeated, strict=True):
        if line < 0:
            continue
        own = truth[truth["OBJECT_ID"] == truth["OBJECT_ID"][line]]
        z = true_redshift(source, own, redshifts[own["OBJECT_ID"][0]])
        right = abs(source["Z_BEST"] - z) <= 0.002 * (1 + z)
        error = source["Z_BEST_ERR"] if "Z_BEST_ERR" in source.colnames else source["Z_ERR"]
        sources.append((source["Z_LINE"], source["Z_BEST"] - z, error, z, source["Z_PROB"], right, repeated))
        for row in grouping.expected[grouping.expected["SOURCE_ID"] == source["ID"]]:
            window = 5e-3 if row["LINE"] == "LYALPHA" else 1.2e-3
            parts = own[np.abs(own["LBDA_OBS"] / row["LBDA_OBS"] - 1) < window]
            if right and not repeated and len(parts):
                snr = np.sqrt((parts["SNR"] ** 2).sum())
                lines.append((row["LINE"], parts["FLUX"].sum(), snr, row["FLUX"], row["FLUX_ERR"]))
    return (
        Table(rows=lines, names=("LINE", "TRUE", "SNR", "FLUX", "FLUX_ERR")),
        Table(rows=sources, names=("LINE", "OFFSET", "ERROR", "Z", "PROBABILITY", "RIGHT", "REPEATED")),
    )


def measure(task):
    kind, seed, shape = task
    mock = simulate(shape, seed, **KINDS[kind])
    return compare(run_stages(held(mock.cube), load_recipe(), ONE_THREAD), mock)


def flux_cell(part):
    """The median bias, the share within the error, and the count."""
    if len(part) < 10:
        return "—"
    bias, pulls = np.median(part["FLUX"] / part["TRUE"]) - 1, (part["FLUX"] - part["TRUE"]) / part["FLUX_ERR"]
    return f"{100 * bias:+.0f} % ({100 * np.mean(np.abs(pulls) < 1):.0f} % of {len(part)})"


def report(fields):
    lines, sources = (vstack([field[k] for kind in fields for field in fields[kind]]) for k in (0, 1))
    named = np.isin(lines["LINE"], [name for names in GROUPS.values() for name in names])
    groups = {label: lines[np.isin(lines["LINE"], names)] for label, names in GROUPS.items()}
    rows = [
        [label, *(flux_cell(own[(own["SNR"] >= low) & (own["SNR"] < high)]) for low, high in LEVELS)]
        for label, own in (groups | {"the others": lines[~named], "all": lines}).items()
    ]
    print_table(["line", *(f"S/N {low}–{high}".replace("–inf", " up") for low, high in LEVELS)], rows)

    first, rows = sources[~sources["REPEATED"]], []
    right = first[first["RIGHT"]]
    for label, own in (("Lyα", right["LINE"] == "LYALPHA"), ("another line", right["LINE"] != "LYALPHA")):
        speed, error = (299_792 * right[name][own] / (1 + right["Z"][own]) for name in ("OFFSET", "ERROR"))
        cells = (
            np.isfinite(error).sum(),
            np.median(speed),
            np.nanmedian(error),
            100 * np.mean(np.abs(speed) < error),
        )
        rows.append([label, f"{own.sum()}", *(f"{cell:.0f}" for cell in cells)])
    print_table(
        ["strongest line", "sources", "with an error", "offset, km/s", "error, km/s", "% within it"], rows
    )
    print(
        f"Z_BEST is right for {first['RIGHT'].mean():.3f} of {len(first)} sources, whose mean Z_PROB is "
        f"{first['PROBABILITY'].mean():.3f}. {sources['REPEATED'].sum()} more are a galaxy's second listing."
    )


if __name__ == "__main__":
    report(on_fields(measure, KINDS, __doc__))
