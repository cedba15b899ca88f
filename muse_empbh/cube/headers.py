"""FITS headers as plain dictionaries, read leniently."""

import math
import re
import warnings
from itertools import pairwise
from typing import Any

from astropy.io import fits

from muse_empbh.errors import InputError

__all__ = ["Cards", "cards_of", "number", "parse_header", "text"]

Cards = dict[str, Any]
_OLD_MATRIX = re.compile(r"(PC|CD)00(\d)00(\d)")
"""An early draft of the standard wrote PC001002 for PC1_2, and Pan-STARRS still does."""


def cards_of(header: fits.Header) -> Cards:
    """The values by upper-case keyword. A value that breaks the standard is kept as text."""
    cards: Cards = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for card in header.cards:
            try:
                card.verify("silentfix+ignore")
                if isinstance(card.value, str | int | float):
                    cards.setdefault(card.keyword.upper(), card.value)
            except (fits.VerifyError, ValueError):
                continue
    return {
        f"{old[1]}{old[2]}_{old[3]}": cards[old[0]] for old in map(_OLD_MATRIX.fullmatch, cards) if old
    } | cards


def parse_header(raw: bytes) -> Cards:
    """The cards of a header as it stands in a file."""
    plain = raw.decode("ascii", "replace").replace("\ufffd", "?")
    lines = [plain[k : k + 80] for k in range(0, len(plain), 80)]
    # astropy would join a stray CONTINUE to whatever card comes before it.
    kept = [b for a, b in pairwise(["", *lines]) if "&" in a or not b.startswith("CONTINUE")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cards_of(fits.Header.fromstring("".join(kept)))


def text(cards: Cards, key: str) -> str:
    """A card's value as text, empty when it is absent."""
    return str(cards.get(key, "")).strip()


def number(cards: Cards, key: str) -> float | None:
    """A card's value as a finite number, also when it was written in quotes. None when it is absent."""
    if key not in cards:
        return None
    try:
        value = float(text(cards, key).upper().replace("D", "E"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"the header card {key} = {cards[key]!r} is not a number. Correct it.")
    return value
