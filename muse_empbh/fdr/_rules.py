"""empBH and ORIGIN's rule as what they have in common: an estimate of the false share at each threshold."""

from fractions import Fraction
from typing import NamedTuple

from muse_empbh.errors import InputError
from muse_empbh.fdr._inputs import Exact, as_fraction


class Rule(NamedTuple):
    """The estimate (V + offset)/K · test_size/null_size, for K test and V null scores at a threshold."""

    offset: int
    test_size: int | Fraction
    null_size: int | Fraction

    @property
    def ratio(self) -> Fraction:
        """How many test scores without signal each null score stands for."""
        return Fraction(self.test_size, self.null_size)


def empbh_rule(m: int, n: int) -> Rule:
    """(V + 1)/K · m/(n + 1)."""
    return Rule(1, m, n + 1)


def volume_rule(m: int, n: int, test_volume: Exact, null_volume: Exact) -> Rule:
    """V/K · N1/N0. An empty null sample says nothing about the noise: empBH then keeps nothing."""
    volumes = _volume(test_volume, "test_volume", m), _volume(null_volume, "null_volume", n)
    return Rule(0, *volumes) if n else empbh_rule(m, n)


def _volume(value: Exact, name: str, scores: int) -> Fraction:
    volume = as_fraction(value, name)
    if volume < 0 or (volume == 0 and scores):
        raise InputError(f"{name} is {value}. Give the positive size of the region that was searched.")
    return volume
