"""Multiple testing against a null sample, on plain arrays. Large scores are evidence of signal."""

from muse_empbh.fdr._inputs import exact_level
from muse_empbh.fdr.empirical import empbh, empby, naive_bh, origin_rule, split_bh
from muse_empbh.fdr.known_null import blackbox_bh, equicorrelated_null, oracle_bh, randomized_bh
from muse_empbh.fdr.result import Discoveries
from muse_empbh.fdr.theory import blackbox_size, fdr_bounds, phase_constants, resolution_floor, rule_of_thumb

__all__ = [
    "Discoveries",
    "blackbox_bh",
    "blackbox_size",
    "empbh",
    "empby",
    "equicorrelated_null",
    "exact_level",
    "fdr_bounds",
    "naive_bh",
    "oracle_bh",
    "origin_rule",
    "phase_constants",
    "randomized_bh",
    "resolution_floor",
    "rule_of_thumb",
    "split_bh",
]
