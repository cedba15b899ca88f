"""Tables whose columns say what they hold."""

from collections.abc import Mapping
from typing import Any

from astropy.table import Column, Table

__all__ = ["described_table"]


def described_table(columns: Mapping[str, tuple[Any, str]]) -> Table:
    """A table from ``{name: (values, description)}``. Values that are quantities keep their unit."""
    return Table([Column(values, name, description=text) for name, (values, text) in columns.items()])
