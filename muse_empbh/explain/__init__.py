"""Why a place in a cube has a row in the catalogue, or has none."""

from muse_empbh.explain._explanation import Explanation, explain

__all__ = ["Explanation", "explain"]
