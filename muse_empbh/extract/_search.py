"""The corrections and the peaks of a cube, from a finished run or from a new search."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from astropy.table import Table

from muse_empbh.errors import InputError
from muse_empbh.parameters import Parameters
from muse_empbh.pipeline import Recipe, Record, Result
from muse_empbh.pipeline._loading import start_run
from muse_empbh.pipeline._steps import scoring_steps
from muse_empbh.pipeline.limits import fit_in_memory
from muse_empbh.pipeline.provenance import records_of
from muse_empbh.pipeline.reselection import earlier_release
from muse_empbh.pipeline.runner import Products, Progress, run_steps
from muse_empbh.resources import Resources
from muse_empbh.stages._model.membership import Membership, find_membership
from muse_empbh.stages._model.priors import Axis, load_types, make_priors
from muse_empbh.stages._numerics.profiles import WHITE_NOISE
from muse_empbh.stages._numerics.scale import scale_of_noise
from muse_empbh.stages.annotate.measure import MeasureParameters
from muse_empbh.stages.products import Extrema, Peaks
from muse_empbh.stages.vet.evidence import EvidenceParameters

P = TypeVar("P", bound=Parameters)


class Search:
    """All that measuring needs of a run. The minima of its ``extrema`` are the cube's own."""

    def __init__(self, products: Products, resources: Resources) -> None:
        if not products["recipe"].filters:
            raise InputError("a cube of scores has no fluxes. Search the flux cube, with the default recipe.")
        self.products, self.resources = products, resources
        self.extrema: Extrema = products["extrema"]
        self.scale = scale_of_noise((self.extrema.maxima, self.extrema.minima))
        self.cube = products["source"]
        """It has no continuum. It keeps the sky's residuals, since taking them out takes flux from lines."""
        for name in ("variance", "continuum", "noise"):
            self.cube = products[name].apply(self.cube) if name in products else self.cube
        self.correlation = products["noise"].correlation if "noise" in products else WHITE_NOISE
        self.across = np.vstack([np.eye(1, self.correlation.shape[1]), self.correlation[1:]])
        """The same for an image, whose weights already allow for what its channels share."""
        self.fsf = float(np.median(self.cube.fsf.fwhm)) / self.cube.pixel_scale
        """Its usual FWHM in spaxels."""
        valid = self.extrema.valid_channels > 0
        self.sky = valid & products["background"].mask if "background" in products else valid
        """The spaxels in which the search keeps its minima."""
        self.measuring, evidence = self._parameters(MeasureParameters), self._parameters(EvidenceParameters)
        self.axis = Axis.of(self.cube, evidence.lsf_fwhm)
        self.priors = make_priors(self.axis.log_wavelength, load_types(evidence.types))

    @classmethod
    def of(cls, result: Result, products: Products, resources: Resources) -> "Search":
        """That of a finished run, whose ``products`` were made again."""
        # The peaks of other cubes follow the cube's own minima in the null sample.
        counts = (record.counts.get("own_scores") for record in records_of(result.provenance))
        minima = result.extrema.minima[: next((count for count in counts if count is not None), None)]
        resources = fit_in_memory(result.grid, resources, searching=False)
        return cls(products | {"extrema": replace(result.extrema, minima=minima)}, resources)

    def snr(self, score: Any) -> Any:
        """About the S/N of a peak with this score."""
        return (score - self.scale.zero) / self.scale.slope

    def peaks_above(self, snr: float) -> Peaks:
        """The maxima that reach this S/N, strongest first."""
        peaks = self.extrema.maxima[self.extrema.maxima.score >= self.scale.score(snr)]
        return peaks[peaks.ranking()]

    def sources_of(self, peaks: Peaks) -> tuple[Table, Membership]:
        """Some maxima as rows to measure, and the sources that they belong to."""
        rows = Table({"X_PIX": peaks.x, "Y_PIX": peaks.y, "Z_PIX": peaks.z, "SCORE": peaks.score})
        rows["TEMPLATE_FWHM"], rows["TEMPLATE_SIZE"] = peaks.shapes(self.extrema.templates)
        background, noise = self.products.get("background"), self.products.get("noise")
        members = find_membership(self.cube, rows, self.extrema, background, noise and noise.spectrum, False)
        rows["SCORE"] = self.snr(peaks.score)
        return rows, members

    def _parameters(self, kind: type[P]) -> P:
        steps = self.products["recipe"].steps
        return next((step.params for step in steps if isinstance(step.params, kind)), kind())


def new_search(
    cube: Any, recipe: Recipe, resources: Resources, progress: Progress
) -> tuple[Search, list[Record], str]:
    """Search a cube. Also return the records of the stages, and the cube's digest."""
    products, resources, _, loading = start_run(cube, recipe, resources, progress)
    records = run_steps(scoring_steps(recipe.steps), products, resources, progress)
    return Search(products, resources), [loading.result(), *records], loading.result().counts["digest"]


def records_before_test(result: Result) -> list[Record]:
    """Those of a finished run. The first has a further note, if that run was an earlier release's."""
    loading, *records = records_of(result.provenance)
    end = next(index for index, record in enumerate(records) if "selection" in record.makes)
    return [replace(loading, notes=[*loading.notes, *earlier_release(result)]), *records[:end]]
