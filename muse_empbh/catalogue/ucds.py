"""The Unified Content Descriptors (UCD1+) by which TOPCAT and other VO tools know what a column holds."""

_NAMES_BY_UCD = {
    "meta.id;meta.main": "ID",
    "meta.id.parent": "SOURCE_ID",
    "meta.id.assoc": "LINE_ID CP_ID TARGET",
    "meta.id;obs.field": "FIELD",
    "meta.id;spect.line": "LINE Z_LINE Z_LINE_2 Z_LINE_3",
    "meta.number": "N_LINES N_EXP N_EXP_OUT NTEST NNULL NLINES",
    "meta.code": "BROAD EMPBH ORIGIN OBVIOUS DETECTED",
    "meta.code.qual": "FLAGS Z_STATUS",
    "meta.note": "Z_OPTIONS NOTES",
    "pos.eq.ra;meta.main": "RA",
    "pos.eq.dec;meta.main": "DEC",
    "pos.eq.ra": "RA_FIT",
    "pos.eq.dec": "DEC_FIT",
    "pos.cartesian.x;instr.pixel": "X_PIX X_FIT",
    "pos.cartesian.y;instr.pixel": "Y_PIX Y_FIT",
    "pos.cartesian.z;instr.pixel": "Z_PIX",
    "pos.angDistance": "CP_SEP SEPARATION",
    "stat.error;pos": "POS_ERR",
    "em.wl": "LBDA LBDA_OBS LBDA_FIT",
    "stat.error;em.wl": "LBDA_ERR",
    "phot.flux;spect.line": "FLUX FLUX_COG FLUX_ABS FLUX_LIMIT",
    "phot.flux.density;em.wl": "CONTINUUM",
    "phot.flux.density.sb": "SB_LIMIT",
    "spect.line.width": "FWHM TEMPLATE_FWHM",
    "spect.line.eqWidth": "EW EW_LIMIT",
    "spect.line.asymmetry": "ASYMMETRY",
    "spect.dopplerVeloc": "PEAK_SEP",
    "phys.angSize": "SIZE R_COG HALO_SCALE EXTENT",
    "phys.angArea": "AREA",
    "phot.flux;arith.ratio": "HALO_SHARE",
    "phys.angSize;arith.ratio": "TEMPLATE_SIZE",
    "src.redshift": "Z Z_BEST Z_2 Z_3 Z_KNOWN",
    "stat.snr": "SCORE SOURCE_SCORE",
    "stat.probability": "PVALUE QVALUE SURVEY_QVALUE P_REAL PURITY EXP_PVALUE Z_PROB Z_PROB_2 Z_PROB_3",
    "stat.weight": "CP_WEIGHT",
    "stat.fit.chi2": "EXP_CHI2",
    "time.duration": "SECONDS",
}
_UCDS = {name: ucd for ucd, names in _NAMES_BY_UCD.items() for name in names.split()}


def ucd_of(name: str) -> str | None:
    """That of a column with this name, in any of our tables."""
    if name.endswith(("_A", "_B")):  # the two sides of a comparison, of which neither is the main one
        return (ucd_of(name[:-2]) or "").removesuffix(";meta.main") or None
    if name not in _UCDS and name.endswith("_ERR") and (measured := _UCDS.get(name.removesuffix("_ERR"))):
        return f"stat.error;{measured}"
    return _UCDS.get(name)
