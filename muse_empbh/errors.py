"""The error and the warning that users are meant to see."""

__all__ = ["InputError", "MuseEmpbhWarning"]


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command exits with status 2."""


class MuseEmpbhWarning(UserWarning):
    """Something was assumed or looks wrong, and the run went on."""
