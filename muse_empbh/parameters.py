"""The base of every stage's parameter object."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, ConfigDict, model_validator

from muse_empbh._legacy.recipes import RETIRED_PARAMETERS, no_longer_acts, retired_fields
from muse_empbh.errors import MuseEmpbhWarning

__all__ = ["Parameters"]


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

    if not TYPE_CHECKING:  # a type checker would then accept any attribute

        def __getattr__(self, key: str) -> Any:
            if name := retired_fields(type(self)).get(key):
                return RETIRED_PARAMETERS[name].default
            return super().__getattr__(key)
