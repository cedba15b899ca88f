"""Mock fields, injection of lines into any cube, and matching to the truth."""

from muse_empbh.simulate._mosaic import Mosaic, simulate_mosaic
from muse_empbh.simulate.features import KINDS, Features
from muse_empbh.simulate.lines import inject, truth_table
from muse_empbh.simulate.matching import Match, match, match_sources
from muse_empbh.simulate.mock import Mock, simulate
from muse_empbh.simulate.nebulae import match_nebulae
from muse_empbh.simulate.placement import random_lines

__all__ = [
    "KINDS",
    "Features",
    "Match",
    "Mock",
    "Mosaic",
    "inject",
    "match",
    "match_nebulae",
    "match_sources",
    "random_lines",
    "simulate",
    "simulate_mosaic",
    "truth_table",
]
