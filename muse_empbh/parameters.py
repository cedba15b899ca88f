"""The base of every stage's parameter object."""

from collections.abc import Mapping

from pydantic import BaseModel, ConfigDict

__all__ = ["Parameters"]


class Parameters(BaseModel):
    """Frozen, validated parameters. Each field carries the description shown in the reference."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def _check_inputs(self, stages: Mapping[str, "Parameters"]) -> None:
        """Refuse, before any work, what the fields alone cannot show: a bad file, or a clash with a stage."""
