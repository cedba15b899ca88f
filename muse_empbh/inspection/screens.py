"""All that the page is told of the sources. While it is blind, nothing here may betray a subject's sign."""

import base64
import math
import threading
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from muse_empbh.errors import InputError
from muse_empbh.explain._explanation import explained
from muse_empbh.explain._places import places_of
from muse_empbh.extract import TargetColumns
from muse_empbh.extract._search import Search
from muse_empbh.inspection.hiding import BlindViewer
from muse_empbh.inspection.imaging import counterparts_near, cut_white, open_picture, warn_of_offset
from muse_empbh.inspection.inspection import Inspection
from muse_empbh.inspection.redshifts import Identification, label, on_offer, predicted
from muse_empbh.inspection.subjects import Subject
from muse_empbh.inspection.viewer import Spectrum, Stamp, Viewer
from muse_empbh.pipeline.counterparts import CounterpartParameters, place_objects
from muse_empbh.pipeline.reselection import as_searched
from muse_empbh.report.field import stretch
from muse_empbh.report.stamps import png
from muse_empbh.resources import Resources
from muse_empbh.stages._numerics.profiles import line_profile, mirror, variance_factor
from muse_empbh.stages.flags import LineFlag, flag_name
from muse_empbh.stages.line_table import strongest_lines

Json = dict[str, Any]

_SMOOTHINGS = (3, 6, 12)
"""Channels: the FWHM that the page offers."""
_DARKEST, _LEAST_TOP = -2.5, 5.0
"""The S/N at the two ends of an image's colours. A brighter line moves the upper one."""


class MarkedObjects(CounterpartParameters):
    """The table of ``inspect --counterparts``."""

    _OPTION: ClassVar[str] = "--counterparts-{} NAME"


class Screens:
    """Making it reads the cube, a few times over."""

    def __init__(
        self,
        inspection: Inspection,
        resources: Resources,
        cube: Path | None = None,
        images: Sequence[Path] = (),
        counterparts: MarkedObjects | None = None,
    ) -> None:
        result, self._draw = inspection.result, inspection.draw
        self._result, self._grid = result, result.grid
        leads = [subject.lead for subject in inspection.subjects]
        self._pictures = [open_picture(path, result.grid, leads) for path in images]
        self._objects = result.extrema.counterparts.objects if result.extrema.counterparts else None
        if counterparts:
            self._objects = place_objects(result.grid, counterparts)
        valid = result.extrema.valid_channels > 0
        self._white = None if result.white is None else np.where(valid, result.white, np.nan)
        if self._white is not None:
            for path in images:
                warn_of_offset(path, result.grid, self._white)
        self._leads = strongest_lines(result.lines)

        try:
            products = as_searched(result, cube, resources)
        except InputError as error:
            raise InputError(f"inspect shows the cube's own voxels, but {error}") from None
        self.viewer = Viewer(
            self._draw.revealed() if self._draw else inspection.subjects, products, resources
        )
        self._blind = BlindViewer(self._draw.with_own_lines(), self.viewer) if self._draw else None
        self._products, self._resources, self._exploring = products, resources, threading.Lock()
        self.lines(0, None, False)  # so that no kernel is compiled while the page waits

    @property
    def subjects(self) -> list[Subject]:
        """As they are shown now."""
        return (self._blind or self.viewer).subjects

    def reveal(self) -> None:
        """From now on, show the cube as it is. This is for when the blind grades are final."""
        self._blind = None

    def run(self) -> Json:
        """The cube, and the list of sources."""
        grid, profiles = self._grid, [mirror(line_profile(width)) for width in _SMOOTHINGS]
        return {
            "name": grid.name,
            "object": grid.header.get("OBJECT", ""),
            "blind": self._draw is not None,
            "concealed": self._blind is not None,
            "alpha": self._result.header["ALPHA"],
            "first": float(grid.wavelength[0]),
            "step": grid.channel_width,
            "channels": grid.shape[0],
            "medium": "air" if grid.air else "vacuum",
            "unit": grid.flux_unit,
            "pixel": grid.pixel_scale,
            "smoothings": [
                {
                    "fwhm": width,
                    "taps": taps.tolist(),
                    "factor": variance_factor(taps, self.viewer.correlation[0]),
                }
                for width, taps in zip(_SMOOTHINGS, profiles, strict=True)
            ],
            "sources": [
                {
                    "score": round(subject.score, 2),
                    "wavelength": float(grid.wavelength[subject.lead.z]),
                    "best": _option(subject.likely[0]) if subject.likely else None,
                }
                for subject in self.subjects
            ],
        }

    def source(self, index: int) -> Json:
        """What does not depend on the identification."""
        subject, reach = self.subjects[index], self.viewer.reach(index)
        cuts = [] if self._white is None else [("White light", cut_white(self._white, subject.lead, reach))]
        cuts += [(picture.name, picture.cut(index, reach)) for picture in self._pictures]
        options = [] if self._blind else on_offer(self._grid, subject.lead.z, subject.likely)
        return {
            "spectrum": _encoded((self._blind or self.viewer).spectrum(index)),
            "options": [_option(option) for option in options],
            "reach": reach,
            "pictures": [
                {"name": name, "image": png(stretch(cut, np.isfinite(cut)), np.isfinite(cut), "gray")}
                for name, cut in cuts
            ],
            "counterparts": counterparts_near(self._objects, subject.lead, reach),
            "facts": [] if self._draw else self._facts(index),
        }

    def lines(self, index: int, choice: Identification | None, weak: bool) -> Json:
        """What does: the images, and the marks on the spectrum."""
        viewer, choice = (self._blind, None) if self._blind else (self.viewer, choice)
        bands, lead = viewer.bands(index, choice, weak), viewer.subjects[index].lead
        return {
            "bands": [
                {
                    "label": label(band.name),
                    "wavelength": band.wavelength,
                    "width": band.width + band.split,
                    "detected": band.line is not None,
                    "leading": band.line == lead,
                    "snr": _number(stamp.snr),
                    "image": _image(stamp),
                }
                for band, stamp in zip(bands, viewer.stamps(index, bands), strict=True)
            ],
            "more": len(predicted(self._grid, choice)) - sum(bool(b.name) for b in bands) if choice else 0,
        }

    def field(self) -> Json:
        """The white light of the whole field, and where the subjects lie in it."""
        self._refuse_if_blind()
        white = np.zeros(self._grid.shape[1:]) if self._white is None else self._white
        return {
            "image": png(stretch(white, np.isfinite(white)), np.isfinite(white), "gray"),
            "shape": white.shape,
            "sources": [(subject.lead.x, subject.lead.y) for subject in self.subjects],
        }

    def spectrum_at(self, y: int, x: int) -> Json:
        """That of any spaxel."""
        self._check_place(y, x)
        return _encoded(self.viewer.spectrum_at(y, x))

    def why(self, y: int, x: int, wavelength: float | None) -> Json:
        """What ``explain`` says of a place. Without a wavelength, it is of the strongest peak there."""
        self._check_place(y, x)
        places = places_of(self._result, (x, y), wavelength, TargetColumns())
        with self._exploring:
            [row] = explained(self._result, places, self._search)
        return {"wavelength": _number(row["LBDA_CUBE"]), "reason": row["REASON"], "text": row["TEXT"]}

    @cached_property
    def _search(self) -> Search:
        return Search.of(self._result, self._products, self._resources)

    def _refuse_if_blind(self) -> None:
        if self._blind:
            raise InputError("The field would betray the decoys. Finish the blind inspection first.")

    def _check_place(self, y: int, x: int) -> None:
        self._refuse_if_blind()
        if not (0 <= y < self._grid.shape[1] and 0 <= x < self._grid.shape[2]):
            raise InputError(f"The spaxel x = {x}, y = {y} is outside the field.")

    def _facts(self, index: int) -> list[tuple[str, str]]:
        """What the catalogue says."""
        source, line = self._result.sources[index], self._leads[index]
        formats = (
            (source, "RA", "{:.6f}"),
            (source, "DEC", "{:+.6f}"),
            (line, "X_PIX", "{}"),
            (line, "Y_PIX", "{}"),
            (source, "QVALUE", "{:.2g}"),
            (source, "P_REAL", "{:.2f}"),
            (line, "FLUX", "{:.4g}"),
            (line, "FWHM", "{:.1f} Å"),
            (line, "N_EXP", "{}"),
        )
        facts = [
            (name, form.format(row[name]))
            for row, name, form in formats
            if name in row.colnames and np.isfinite(row[name])
        ]
        if flags := [flag_name(flag) for flag in LineFlag(int(line["FLAGS"]))]:
            facts.append(("FLAGS", ", ".join(flags)))
        return facts


def _encoded(spectrum: Spectrum) -> Json:
    return {
        key: base64.b64encode(v.astype("<f4").tobytes()).decode() for key, v in spectrum._asdict().items()
    }


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _option(option: Identification) -> Json:
    return {
        "z": option.z,
        "line": option.line,
        "label": label(option.line),
        "probability": _number(option.probability),
    }


def _image(stamp: Stamp) -> str:
    """Linear for a faint line, and logarithmic towards the top of a bright one."""
    shown, middle = np.isfinite(stamp.image), slice(len(stamp.image) // 2 - 2, len(stamp.image) // 2 + 3)
    top = float(np.max(stamp.image[middle, middle], initial=_LEAST_TOP, where=shown[middle, middle]))
    linear = max(_LEAST_TOP, top / 10)
    low, high = np.arcsinh(np.divide([_DARKEST, top], linear))
    return png((np.arcsinh(stamp.image / linear) - low) / (high - low), shown, "magma")
