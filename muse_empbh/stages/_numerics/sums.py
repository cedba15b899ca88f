"""Sums that are shared among threads, and still round alike on any number of them."""

from collections.abc import Callable

import numpy as np

from muse_empbh.cube.model import Floats
from muse_empbh.resources import Resources
from muse_empbh.scratch import release_pages


def ordered_sum(
    term: Callable[[int], Floats], indices: np.ndarray, parts: int, resources: Resources
) -> Floats:
    """The sum of ``term(index)``, which must be a new array. It is split into a fixed number of ``parts``."""

    def subtotal(group: np.ndarray) -> Floats:
        total = term(group[0])
        for index in group[1:]:
            release_pages()
            total += term(index)
        return total

    return np.add.reduce(resources.map(subtotal, np.array_split(indices, min(len(indices), parts))))
