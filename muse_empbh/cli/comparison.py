"""The short account of a comparison."""

from collections import Counter

from muse_empbh.cli.display import say
from muse_empbh.compare import Comparison

_OFFSETS = {
    "DELTA_RA": ("east", "arcsec"),
    "DELTA_DEC": ("north", "arcsec"),
    "DELTA_LBDA": ("wavelength", "Angstrom"),
}
_SHOWN = 10


def print_comparison(result: Comparison) -> None:
    """Print the counts, the offsets, and the first rows that each side has alone."""
    for side, lines in (("A", result.a), ("B", result.b)):
        say(f"{side}: {lines.name}, {len(lines.ra):,} rows (columns {', '.join(lines.columns)})")
        for reason, left_out in lines.left_out.items():
            say(f"  left out: {len(left_out):,} {reason}")
    limits = f"{result.radius:g} arcsec and {result.tolerance:g} Angstrom"
    say(f"\nMatched within {limits}: {len(result.matched):,}")
    for column, (median, spread) in result.offsets.items():
        name, unit = _OFFSETS[column]
        say(f"  B - A, {name}: median {round(median, 3) + 0:+.3f}, robust spread {spread:.3f} {unit}")
    if result.flux_ratio:
        say(f"  B / A, flux: median {result.flux_ratio:.3g}")
    for side, rows in (("A", result.only_a), ("B", result.only_b)):
        repeats = f", of which {rows['REPEAT'].sum():,} repeat a matched line" if rows["REPEAT"].any() else ""
        say(f"Only in {side}: {len(rows):,}{repeats}")
        explained = "OUR_SCORE" in rows.colnames and len(rows)
        if explained:
            counts = Counter(rows["REASON"]).most_common()
            say(f"  in our result: {', '.join(f'{count:,} {reason}' for reason, count in counts)}")
        for row in rows[:_SHOWN]:
            why = f"  our score {row['OUR_SCORE']:5.1f}, {row['REASON']}" if explained else ""
            say(f"  row {row['ROW']:<5} {row['RA']:11.6f} {row['DEC']:+11.6f} {row['LBDA']:9.2f}{why}")
        if len(rows) > _SHOWN:
            say("  ...")
    if sources := result.sources:
        say(
            f"Sources: {len(sources.matched):,} pairs share a line, {len(sources.only_a):,} are only in A, "
            f"and {len(sources.only_b):,} only in B"
        )
