"""Recipes, the runner and the provenance: the stages put together."""

from muse_empbh.pipeline._result import Result, read_result
from muse_empbh.pipeline._signs import check_signs
from muse_empbh.pipeline.assembly import result_from_extrema
from muse_empbh.pipeline.detection import detect, run_recipe
from muse_empbh.pipeline.limits import make_resources
from muse_empbh.pipeline.provenance import Record
from muse_empbh.pipeline.recipes import Recipe, load_recipe
from muse_empbh.pipeline.registry import register_stage
from muse_empbh.pipeline.reselection import reopen, reselect
from muse_empbh.pipeline.runner import run_stages

__all__ = [
    "Recipe",
    "Record",
    "Result",
    "check_signs",
    "detect",
    "load_recipe",
    "make_resources",
    "read_result",
    "register_stage",
    "reopen",
    "reselect",
    "result_from_extrema",
    "run_recipe",
    "run_stages",
]
