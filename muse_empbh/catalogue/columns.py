"""The unit and meaning of the columns and keywords that every result has."""

from astropy.table import Table

__all__ = ["FORMAT_VERSION", "KEYWORDS", "described"]

FORMAT_VERSION = 2

KEYWORDS = {
    "FORMATV": "version of this file format",
    "CREATOR": "program and version",
    "SEARCHBY": "the release that searched, if another",
    "DATE": "[UTC] when it was made",
    "COMMAND": "the command line that made it",
    "INPUT": "name of the cube",
    "DIGEST": "xxh3-128 of the cube",
    "OBJECT": "as in the cube",
    "ALPHA": "target false discovery rate",
    "METHOD": "rule that fills LINES: empbh or origin",
    "PER": "the FDR is that of each line or source",
    "LBDAMIN": "[Angstrom] first channel tested",
    "LBDAMAX": "[Angstrom] last channel tested",
    "LBDAGAPS": "[Angstrom] not tested",
    "ZMIN": "lowest redshift tested",
    "ZMAX": "highest redshift tested",
    "NULLCHAN": "channels behind the null sample, if borrowed",
    "NMASKED": "spaxels that select left out",
    "NTEST": "m: maxima tested",
    "NNULL": "n: size of the null sample",
    "VOLTEST": "N1: valid voxels searched for maxima",
    "VOLNULL": "N0: valid voxels behind the null sample",
    "NEMPBH": "K: maxima kept by empBH",
    "NORIGIN": "K: maxima kept by the N1/N0 rule",
    "VEMPBH": "V: null scores at or above THREMPBH",
    "VORIGIN": "V: null scores at or above THRORIG",
    "THREMPBH": "lowest score empBH keeps; blank if none",
    "THRORIG": "lowest score N1/N0 keeps; blank if none",
    "NOBVIOUS": "maxima that tower over the null sample",
    "THROBV": "score above which they do; blank if none",
    "MAXFALSE": "most that are false, at 90% confidence",
    "NSOURCES": "sources that a test per source keeps",
    "FLOOR": "fewest detections that empBH can return",
    "NFLOORED": "maxima above all nulls that empBH drops",
    "NADVISED": "n for full power, by the rule of thumb",
    "SYMMETRY": "whether X and Y agree away from signal",
    "ASYMSTG": "plug-ins that did not pass the sign check",
    "NOPURITY": "no empty sky, so no purity can be stated",
    "SRCFALSE": "estimated false share of SOURCES",
    "NEXPECT": "rows of EXPECTED",
    "WAVETYPE": "LBDA_OBS is in air or in vacuum",
    "SPECSYS": "rest frame of the wavelengths",
    "XDIGEST": "xxh3-128 of extrema.fits",
    "NDIGEST": "xxh3-128 of nebula-maps.fits",
}

_COLUMNS: dict[str, tuple[str | None, str]] = {
    "ID": (None, "Rank by score, from 1"),
    "RA": ("deg", "Right ascension of the peak spaxel; NaN without a WCS"),
    "DEC": ("deg", "Declination of the peak spaxel; NaN without a WCS"),
    "LBDA_OBS": ("Angstrom", "Wavelength of the peak channel, in air or vacuum as the cube"),
    "X_PIX": ("pix", "Column of the peak, from 0"),
    "Y_PIX": ("pix", "Row of the peak, from 0"),
    "Z_PIX": ("pix", "Channel of the peak, from 0"),
    "SCORE": (None, "Test statistic at the peak, in standard deviations of the noise"),
    "PVALUE": (None, "Empirical p-value: (1 + nulls at or above SCORE) / (n + 1)"),
    "QVALUE": (None, "Smallest alpha at which empBH keeps this row"),
    "P_REAL": (None, "Estimated probability that this row is real"),
    "SOURCE_SCORE": (None, "Score of all the source's lines together, which was tested"),
    "CP_ID": (None, "ID of the nearest counterpart, or its row from 1; blank for none"),
    "CP_SEP": ("arcsec", "Distance to it, once the catalogue's offset is taken out"),
    "CP_WEIGHT": (None, "What counterparts added to half the square of the score"),
    "N_EXP": (None, "Exposures that cover it; 0 if it was too faint to be examined"),
    "N_EXP_OUT": (None, "Exposures that were left out, since they disagree with the rest"),
    "EXP_CHI2": (None, "Reduced chi-square of its flux in the exposures; near 1 or less if they agree"),
    "EXP_PVALUE": (None, "Chance that a steady source shows as large an excess in a few, or as much motion"),
    "PURITY": (None, "Highest purity, 1 - V/K N1/N0, at which ORIGIN's rule keeps it"),
    "EMPBH": (None, "Kept by empBH"),
    "ORIGIN": (None, "Kept by ORIGIN's N1/N0 rule"),
    "OBVIOUS": (None, "Towers over every null score, and so is kept whatever the rule says"),
    "FLAGS": (None, "Always 0, since the recipe does not measure the lines"),
    "SOURCE_ID": (None, "ID of the line's row in SOURCES"),
    "TEMPLATE_FWHM": ("Angstrom", "Line width of the template that scored highest"),
    "TEMPLATE_SIZE": (None, "Spatial FWHM of that template over that of the FSF"),
    "STAGE": (None, "Name of the stage in the recipe"),
    "FUNCTION": (None, "Function that ran, with the package and version of a plug-in"),
    "PARAMETERS": (None, "Every parameter as resolved, in JSON"),
    "READS": (None, "Products that the stage read"),
    "MAKES": (None, "Products that the stage made"),
    "COUNTS": (None, "Counts and facts that the stage reported, in JSON"),
    "NOTES": (None, "Warnings and assumptions, as a JSON list"),
    "SECONDS": ("s", "Wall-clock time"),
}


def described(columns: dict[str, object]) -> Table:
    """A table of these columns, each with its unit and description."""
    table = Table(columns)
    for name, column in table.columns.items():
        column.unit, column.description = _COLUMNS[name]
    return table
