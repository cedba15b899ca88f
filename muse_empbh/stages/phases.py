"""Where a stage belongs in a run. The runner knows stages by their phases."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, TypeVar

__all__ = ["Phase", "in_phase"]

F = TypeVar("F", bound=Callable[..., Any])


class Phase(IntEnum):
    """The parts of a run, in order. Null cubes and injected lines go through all that precede ``NULL``."""

    CORRECT = 1
    """From a cube to one whose noise is symmetric."""
    SEARCH = 2
    """From a cube to the peaks of both signs."""
    VET = 3
    """Drops, rescores or groups peaks, by one rule for both signs."""
    NULL = 4
    """Chooses, enlarges or checks the null sample. It leaves the maxima alone."""
    TEST = 5
    """From the scores and the null scores to a selection."""
    ANNOTATE = 6
    """Adds columns, and changes no row."""


def in_phase(phase: Phase) -> Callable[[F], F]:
    """Declare the phase of a stage, which stays a plain function.

    Parameters
    ----------
    phase : Phase
        It must suit what the stage returns. Only a stage that returns ``Extrema`` has a choice.

    Returns
    -------
    callable
        The decorator.

    Examples
    --------
    >>> from muse_empbh.stages.products import Extrema
    >>> @in_phase(Phase.VET)
    ... def keep_all(extrema: Extrema) -> Extrema:
    ...     return extrema
    >>> keep_all.phase.name
    'VET'
    """

    def declare(function: F) -> F:
        vars(function)["phase"] = Phase(phase)
        return function

    return declare
