"""Text that FITS can hold."""

import re
import unicodedata

__all__ = ["fits_text", "readable_ascii"]

_SPELLED = str.maketrans(
    {"Å": "Angstrom", "α": "alpha", "β": "beta", "σ": "sigma", "µ": "u", "″": " arcsec", "×": "x"}
    | {"≥": ">=", "≤": "<=", "≈": "~", "±": "+/-", "–": "-", "−": "-", "²": "^2", "\n": " "}
)
_TYPED = str.maketrans(
    {"ß": "ss", "ø": "o", "Ø": "O", "æ": "ae", "œ": "oe", "ł": "l", "Ł": "L", "°": " deg", "→": "->"}
    | {"‘": "'", "’": "'", "“": '"', "”": '"', "—": "-", "\t": " "}
)
"""What people type that has no accent to drop."""


def fits_text(text: str) -> str:
    """``text`` in printable ASCII: common signs are spelled out, and other characters escaped."""
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in text.translate(_SPELLED))


def readable_ascii(text: str) -> str:
    """`fits_text` for what people wrote: Greek letters are named, and accents dropped."""

    def spelled(letter: str) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)", unicodedata.name(letter, ""))
        if greek:
            name = greek[2].lower().replace("lamda", "lambda")
            return name if greek[1] == "SMALL" else name.capitalize()
        return "" if unicodedata.combining(letter) else letter

    # Å is the unit only where no letter follows, as one does in Åsa.
    text = re.sub(r"Å(?=[^\W\d_])", "A", text).translate(_SPELLED | _TYPED)
    return fits_text("".join(map(spelled, unicodedata.normalize("NFKD", text))))
