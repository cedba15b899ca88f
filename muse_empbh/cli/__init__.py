"""The command line parses the arguments, calls the library and prints."""

from muse_empbh.cli.app import main

__all__ = ["main"]
