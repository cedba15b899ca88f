"""One refusal that names every option a cube needs.

A refusal that an option settles carries values to try. The load is rehearsed with them, to learn what would
be refused next. A rehearsal's cube is never used: its values may be guesses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

from muse_empbh.cube.model import Cube
from muse_empbh.cube.parameters import LoadParameters
from muse_empbh.errors import InputError

_MAX_REHEARSALS = 100
"""After this many, only the first remedy of each refusal is followed."""

Load = Callable[[LoadParameters], Cube]


@dataclass(frozen=True)
class Remedy:
    """Options as the user would type them, and the parameters that stand for them in a rehearsal."""

    options: str
    trial: dict[str, Any]


def setting(key: str, value: str | int | bool) -> Remedy:
    """The remedy of giving one parameter a known value."""
    return Remedy(
        f"--set load.{key}={str(value).lower() if isinstance(value, bool) else value}", {key: value}
    )


class RemediableError(InputError):
    """A refusal that any one of ``remedies`` settles."""

    def __init__(self, message: str, *remedies: Remedy) -> None:
        super().__init__(message)
        self.remedies = remedies


@dataclass(frozen=True)
class _Route:
    """The refusals met on one way through the choices, and the options that settle them."""

    refusals: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    detours: tuple[str, ...] = ()
    """What other choices would need."""
    blocked: bool = False
    notes: int = 0

    @property
    def cost(self) -> tuple[bool, int, int]:
        """A wrong choice of extension shows in more refusals and more assumptions."""
        return self.blocked, len(self.refusals) + self.notes, self.notes


def load_or_refuse(load: Load, params: LoadParameters) -> Cube:
    """``load(params)``, or one error with its refusal and all those that would follow."""
    try:
        return load(params)
    except RemediableError as error:
        route = _best_route(load, params, error, frozenset(), count())
    first, *others = dict.fromkeys(route.refusals)
    parts = [first, *(f"Also, {refusal}" for refusal in others), *route.detours]
    if len(route.options) > 1 and not route.blocked:
        parts.append(f"All together, for example: {' '.join(route.options)}")
    raise InputError(" ".join(parts))


def _rehearse(load: Load, params: LoadParameters, tried: frozenset[str], counter: Iterator[int]) -> _Route:
    try:
        return _Route(notes=len(load(params).notes))
    except RemediableError as error:
        return _best_route(load, params, error, tried, counter)
    except InputError as error:
        return _Route((str(error),), blocked=True)


def _best_route(
    load: Load, params: LoadParameters, error: RemediableError, tried: frozenset[str], counter: Iterator[int]
) -> _Route:
    routes: dict[str, _Route] = {}
    for remedy in error.remedies:
        if not tried.issuperset(remedy.trial) and (next(counter) < _MAX_REHEARSALS or not routes):
            trial = params.model_copy(update=remedy.trial)
            routes[remedy.options] = _rehearse(load, trial, tried.union(remedy.trial), counter)
    if not routes:
        return _Route((str(error),), blocked=True)
    choice, best = min(routes.items(), key=lambda item: item[1].cost)
    detours = [
        f"With {other}, add {' '.join(route.options)}."
        for other, route in routes.items()
        if not route.blocked and route.options not in ((), best.options)
    ]
    options = (choice, *best.options)
    return _Route((str(error), *best.refusals), options, (*detours, *best.detours), best.blocked, best.notes)
