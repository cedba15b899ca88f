"""Released names that now live elsewhere, and stay importable from their old paths."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_PREFIX = "muse_empbh."

# Each old module maps to the new homes of its names. The package's own code uses only the new paths.
_MOVED = {
    "catalogue": {"pipeline": "Result read_result"},
    "catalogue.files": {"pipeline._result": "read_result write_files"},
    "catalogue.result": {"pipeline": "Result"},
    "catalogue.text": {"_text": "fits_text"},
    "origin": {"compare": "Comparison TableOptions compare"},
    "origin.columns": {"tables.columns": "described_table"},
    "origin.figures": {"compare._figure": "comparison_figure"},
    "origin.files": {"compare.result": "COMPARISON_FILES write_comparison"},
    "origin.line_lists": {"compare.line_lists": "LineList TableOptions read_lines"},
    "origin.matching": {"compare": "Comparison compare"},
    "pipeline.completeness": {"completeness": "Completeness CompletenessParameters measure_completeness"},
    "pipeline.completeness.experiment": {"completeness": "CompletenessParameters measure_completeness"},
    "pipeline.completeness.fractions": {"completeness.fractions": "flux_limits recovered_fractions"},
    "pipeline.completeness.result": {"completeness.result": "COMPLETENESS_FILES Completeness"},
    "simulate.noise": {"cube._random": "UnitNoise"},
    "survey.pooling": {"survey": "pooled_qvalues"},
    "stages.background": {"stages.correct": "BackgroundParameters find_background"},
    "stages.calibrate": {"stages.vet": "CalibrateParameters calibrate_scores"},
    "stages.consistency": {"stages.vet": "ConsistencyParameters check_consistency"},
    "stages.continuum": {"stages.correct": "ContinuumParameters estimate_continuum"},
    "stages.diffuse": {"stages.search": "DiffuseParameters search_diffuse"},
    "stages.evidence": {"stages.vet": "EvidenceParameters weigh_sources"},
    "stages.extrema": {"stages.search": "ExtremaParameters find_extrema"},
    "stages.filter": {"stages.search": "FilterParameters matched_filter"},
    "stages.fsf": {"stages.annotate": "FsfParameters check_fsf"},
    "stages.measure": {
        "stages.annotate.measure": "COLUMNS",
        "stages.annotate": "MeasureParameters measure_lines",
    },
    "stages.nebulae": {
        "stages.annotate.nebulae.stage": "COLUMNS",
        "stages.annotate": "NebulaeParameters measure_nebulae",
    },
    "stages.noise": {"stages.correct": "NoiseParameters measure_noise"},
    "stages.nuisance": {"stages.correct": "NuisanceParameters model_nuisance"},
    "stages.sources": {
        "stages.annotate.sources.stage": "LINE_COLUMNS",
        "stages.annotate.sources.table": "SOURCE_COLUMNS",
        "stages.annotate": "Grouping SourcesParameters group_sources",
    },
    "stages.stars": {"stages.correct": "StarsParameters subtract_stars"},
    "stages.symmetry": {"stages.null": "Symmetry SymmetryParameters check_symmetry"},
    "stages.variance": {"stages.correct": "VarianceParameters model_variance"},
    "stages.veto": {"stages.vet": "VetoParameters veto_peaks"},
}


def forward(module: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module that has lost names. They are added to its ``__all__`` too."""
    old = module.removeprefix(_PREFIX)
    homes = {name: home for home, names in _MOVED[old].items() for name in names.split()}
    vars(sys.modules[module]).setdefault("__all__", []).extend(homes)

    def find(name: str) -> Any:
        if name in homes:
            return getattr(import_module(_PREFIX + homes[name]), name)
        if f"{old}.{name}" in _MOVED:
            return import_module(f"{module}.{name}")
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class GoneModules:
    """Imports the old modules that have no file any more: a finder and loader for ``sys.meta_path``."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not (name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _MOVED):
            return None
        # An upgrade can leave a package's folder behind, with only __pycache__ in it and so no origin.
        if (found := PathFinder.find_spec(name, path)) and found.origin:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forward(module.__name__)
