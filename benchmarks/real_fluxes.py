"""Fluxes, widths and equivalent widths of real galaxies, against those that were published.

    python benchmarks/real_fluxes.py FOLDER CATALOGUE [--seeds 5] [--first-seed 0]

The files are those of real_spectra.py. Each spectrum is planted in mock noise that is about as strong as its
own, and the cube is searched with the default recipe. Prints Markdown tables of our values over the published
ones.

Most published values were measured on a weighted spectrum, whose flux can be far from that of the file. So
each flux is also compared with a plain sum of the file.
"""

import numpy as np
from purity import print_table
from real_spectra import lattice, planted, read_arguments, source_at

from muse_empbh.pipeline import load_recipe, run_recipe
from muse_empbh.simulate.instrument import sky_variance

DOUBLETS = {"OII3727": ("OII3726", "OII3729"), "CIII1909": ("CIII1907", "CIII1909")}
GROUPS = {
    "Lyα": ["LYALPHA"],
    "[O II]": ["OII3727"],
    "[O III]": ["OIII4959", "OIII5007"],
    "Balmer lines": ["HBETA", "HGAMMA", "HDELTA"],
}
APERTURE_NOISE = 8
"""A small galaxy's spectrum is about this many times as noisy as one spaxel's."""
LEAST_SNR = 10


def published(galaxy, line):
    """The flux, FWHM and equivalent width, or None if the catalogue has no clear detection."""
    members = DOUBLETS.get(line, [line])
    if f"{members[0]}_FLUX" not in galaxy.colnames:
        return None
    flux, error, fwhm, width = (
        np.array(
            [np.ma.filled(np.ma.asarray(galaxy[f"{member}_{key}"], float), np.nan) for member in members]
        )
        for key in ("FLUX", "FLUX_ERR", "FWHM_OBS", "EQW")
    )
    if not ((flux > 0).all() and flux.sum() > LEAST_SNR * np.linalg.norm(error)):
        return None
    # Each member of a doublet has the equivalent width of the whole, which is negative in emission.
    return flux.sum(), fwhm.mean(), -width.mean() if (width < 0).all() else np.nan


def plain_sum(wavelength, flux, row):
    """The flux of a line in the file itself, above the median beside it. For Lyα, that is on its red side."""
    offset = wavelength - row["LBDA_OBS"]
    inside = np.abs(offset) < (14 if row["LINE"] in (*DOUBLETS, "LYALPHA") else 7)
    beside = ~inside & (offset < 80) & (offset > (0 if row["LINE"] == "LYALPHA" else -80))
    return (flux[inside] - np.median(flux[beside])).sum() * (wavelength[1] - wavelength[0])


def ratios(galaxies, spectra, seed):
    """For each detected line: our flux over `plain_sum`, and our three values over the published ones."""
    mock, shapes = lattice(seed)
    noise = APERTURE_NOISE * np.median(sky_variance(mock.cube.wavelength)) ** 0.5
    scales = [noise / np.median(variance) ** 0.5 for _, variance in spectra]
    cube = planted(mock, shapes, [scale * flux for scale, (flux, _) in zip(scales, spectra, strict=True)])
    result, found = run_recipe(cube, load_recipe()), {}
    for galaxy, shape, scale, (flux, _) in zip(galaxies, shapes, scales, spectra, strict=False):
        source, z = source_at(result.sources, shape), galaxy["Z_MUSE"]
        if source is None or not abs(source["Z_BEST"] - z) < 0.002 * (1 + z):
            continue
        for row in result.expected[result.expected["SOURCE_ID"] == source["ID"]]:
            if row["DETECTED"] and (theirs := published(galaxy, row["LINE"])):
                summed = (row["FLUX"] - row["FLUX_ABS"]) / scale / plain_sum(mock.cube.wavelength, flux, row)
                ours = row["FLUX"] / scale, row["FWHM"], row["EW"]
                found[galaxy["ID"], galaxy["REFSPEC"], row["LINE"]] = summed, *np.divide(ours, theirs)
    return found


def spread(values):
    """The median, and the range."""
    values = values[np.isfinite(values)]
    return f"{np.median(values):.2f} ({values.min():.2f}–{values.max():.2f})" if len(values) else "—"


def main():
    args, galaxies, spectra = read_arguments(__doc__)
    runs = [ratios(galaxies, spectra, args.first_seed + run) for run in range(args.seeds)]
    keys = sorted({key for run in runs for key in run})
    medians = np.array(
        [
            np.ma.median(np.ma.masked_invalid([run[key] for run in runs if key in run]), axis=0).filled(
                np.nan
            )
            for key in keys
        ]
    )
    header = ["flux, over a plain sum", "flux", "FWHM", "equivalent width"]
    rows = [
        [*map(str, key), *(f"{value:.2f}" for value in own)] for key, own in zip(keys, medians, strict=True)
    ]
    print_table(["ID", "published from", "line", *header], rows)
    _, extractions, names = zip(*keys, strict=True)
    parts = {label: medians[np.isin(names, lines)] for label, lines in GROUPS.items()} | {"all": medians}
    parts["published from the summed spectrum"] = medians[np.isin(extractions, "MUSE_TOT_SKYSUB")]
    print_table(["line", "count", *header], [[k, str(len(v)), *map(spread, v.T)] for k, v in parts.items()])


if __name__ == "__main__":
    main()
