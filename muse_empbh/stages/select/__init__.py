"""Decide which maxima are detections, by empBH and by ORIGIN's N1/N0 rule, and which are obvious."""

from muse_empbh.stages.select.stage import Selection, SelectParameters, select

__all__ = ["SelectParameters", "Selection", "select"]
