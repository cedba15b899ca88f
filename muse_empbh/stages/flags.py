"""The bits of the ``FLAGS`` column."""

from enum import IntFlag

__all__ = ["FLAG_MEANINGS", "LineFlag"]


class LineFlag(IntFlag):
    """Reasons to look twice at a line. No flag removes a row."""

    EDGE = 1
    SKY_LINE = 2
    CONTINUUM = 4
    BLENDED = 8
    POOR_FIT = 16
    REPEAT = 32
    BROAD = 64


FLAG_MEANINGS = {
    LineFlag.EDGE: "part of the line falls outside the cube or on voxels without data",
    LineFlag.SKY_LINE: "a sky line raises the noise under it",
    LineFlag.CONTINUUM: "it lies on a continuum object",
    LineFlag.BLENDED: "another line overlaps it, and the flux was divided between them",
    LineFlag.POOR_FIT: "the fit failed or ran into a bound, so the measurements are rough or NaN",
    LineFlag.REPEAT: "it is a further peak of a stronger row's line, and repeats that row's flux",
    LineFlag.BROAD: "it is over 1,650 km/s wide, as in a quasar",
}


def flag_name(flag: LineFlag) -> str:
    """One flag in words, such as "sky line"."""
    return str(flag.name).lower().replace("_", " ")
