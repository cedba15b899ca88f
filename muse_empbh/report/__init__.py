"""The HTML report, and the figures that it shares with other commands."""

from muse_empbh.report.page import write_report

__all__ = ["write_report"]
