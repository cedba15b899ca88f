"""The base of every stage's parameter object."""

from pydantic import BaseModel, ConfigDict

__all__ = ["Parameters"]


class Parameters(BaseModel):
    """Frozen, validated parameters. Each field carries the description shown in the reference."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
