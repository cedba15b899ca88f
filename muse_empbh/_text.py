"""Text that FITS can hold."""

__all__ = ["fits_text"]

_SPELLED = str.maketrans(
    {"Å": "Angstrom", "α": "alpha", "β": "beta", "σ": "sigma", "µ": "u", "″": " arcsec", "×": "x"}
    | {"≥": ">=", "≤": "<=", "≈": "~", "±": "+/-", "–": "-", "−": "-", "²": "^2", "\n": " "}
)


def fits_text(text: str) -> str:
    """``text`` in printable ASCII: common signs are spelled out, and other characters escaped."""
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in text.translate(_SPELLED))
