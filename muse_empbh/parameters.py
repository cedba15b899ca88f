"""The base of every stage's parameter object."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ConfigDict, model_validator

from muse_empbh._legacy.recipes import RETIRED_PARAMETERS, no_longer_acts, retired_fields
from muse_empbh.errors import InputError, MuseEmpbhWarning

__all__ = ["Parameters"]

_UNITS = {"Å": "Angstrom", "arcsec": "arcsec", "km/s": "km/s"}
"""A parameter is in the unit that its description names."""


def in_unit(value: Any, unit: str, name: str) -> Any:
    """A ``Quantity`` as a number or a list in this unit. Anything else is taken to be in it already."""
    if not hasattr(value, "to_value"):
        return value
    if not value.unit.is_equivalent(unit):
        raise InputError(f"{name} is {value}, which cannot be converted. Give {unit or 'a plain number'}.")
    return value.to(unit).value.tolist()


def _plain(value: Any, key: str, meaning: str) -> Any:
    if isinstance(value, list | tuple):
        return (
            type(value)(_plain(each, key, meaning) for each in value)
            if type(value) in (list, tuple)
            else value
        )
    named = [unit for word, unit in _UNITS.items() if word in meaning]
    fitting = [unit for unit in named if hasattr(value, "to_value") and value.unit.is_equivalent(unit)]
    return in_unit(value, (fitting or named or [""])[0], key)


class Parameters(BaseModel):
    """Frozen, validated parameters. Each field carries the description shown in the reference."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def _check_inputs(self, stages: Mapping[str, "Parameters"]) -> None:
        """Refuse, before any work, what the fields alone cannot show: a bad file, or a clash with a stage."""

    @model_validator(mode="before")
    @classmethod
    def _without_retired_fields(cls, values: Any) -> Any:
        for key, name in retired_fields(cls).items():
            if isinstance(values, dict) and key in values:
                warnings.warn(no_longer_acts(name), MuseEmpbhWarning, stacklevel=3)
                values = {other: value for other, value in values.items() if other != key}
        return values

    @model_validator(mode="before")
    @classmethod
    def _without_units(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        meanings = {key: field.description or "" for key, field in cls.model_fields.items()}
        return {key: _plain(value, key, meanings.get(key, "")) for key, value in values.items()}

    if not TYPE_CHECKING:  # a type checker would then accept any attribute

        def __getattr__(self, key: str) -> Any:
            if name := retired_fields(type(self)).get(key):
                return RETIRED_PARAMETERS[name].default
            return super().__getattr__(key)
