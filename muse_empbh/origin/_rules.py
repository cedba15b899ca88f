"""empBH and the N1/N0 rule on one branch of an ORIGIN run: all that its files and its figure need."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from muse_empbh.fdr import Discoveries
from muse_empbh.origin.differences import kept_by_run, tabulate_rows
from muse_empbh.origin.run import BRANCHES, OriginRun, recount_pval

if TYPE_CHECKING:
    from muse_empbh.compare import Comparison


@dataclass(frozen=True, eq=False, repr=False)
class AppliedRules:
    """Both rules on one branch of an ORIGIN run. Their arrays follow ``run.maxima``."""

    run: OriginRun
    empbh: Discoveries
    origin_rule: Discoveries
    """The N1/N0 rule, decided on every score where ORIGIN interpolates on a grid."""
    method: str
    notes: tuple[str, ...]
    other: AppliedRules | None = None
    """The same on the run's other branch, if it has one."""
    comparison: Comparison | None = None
    """Our own search as A, beside ORIGIN's catalogue as B."""

    @property
    def branches(self) -> dict[str, AppliedRules]:
        """Each branch that was tested, by its name, the faint one first."""
        tested = {each.run.branch: each for each in (self, self.other) if each}
        return {name: tested[name] for name in BRANCHES if name in tested}

    @property
    def kept_of_run(self) -> int | None:
        """How many of the run's own detections empBH keeps."""
        kept = kept_by_run(self.run)
        return None if kept is None else int(np.count_nonzero(kept & self.empbh.rejected))

    @property
    def alpha(self) -> float:
        """The target false discovery rate."""
        return self.empbh.alpha

    @property
    def chosen(self) -> Discoveries:
        """The outcome of ``method``."""
        return self.empbh if self.method == "empbh" else self.origin_rule

    @property
    def threshold(self) -> float:
        """For ``step07_detection``: ``cube_local_max > threshold`` is the chosen method's list.

        ORIGIN compares strictly, so this lies between the lowest score kept and the next one down.
        It is infinite when nothing is kept, and never negative, since zero marks the other voxels.
        """
        chosen = self.chosen
        if not chosen.count:
            return np.inf
        scores = self.run.maxima.score
        kept, dropped = scores[chosen.rejected].min(), scores[~chosen.rejected].max(initial=0)
        middle = scores.dtype.type((kept + dropped) / 2)
        return float(middle if dropped < middle < kept else dropped)

    @cached_property
    def rows(self) -> Table:
        """The maxima that either rule or the run kept, strongest first, with the cause of each difference."""
        return tabulate_rows(self.run, self.empbh, self.origin_rule)

    @cached_property
    def pval(self) -> Table | None:
        """ORIGIN's ``Pval`` table with our own counts beside its counts. None before step 6."""
        return recount_pval(self.run)

    @property
    def summary(self) -> dict[str, Any]:
        """The sample sizes, both ratios, and the count and threshold of each rule and of the run."""
        run = self.run
        m, n = len(run.maxima.score), len(run.minima.score)
        kept = kept_by_run(run)
        return {
            "branch": run.branch,
            "alpha": self.alpha,
            "m": m,
            "n": n,
            "sample_ratio": m / (n + 1),
            "volume_ratio": run.volumes[0] / run.volumes[1],
            "empbh_count": self.empbh.count,
            "empbh_threshold": self.empbh.threshold,
            "empbh_exceeding": self._exceeding(self.empbh),
            "origin_rule_count": self.origin_rule.count,
            "origin_rule_threshold": self.origin_rule.threshold,
            "origin_rule_exceeding": self._exceeding(self.origin_rule),
            "run_purity": run.purity,
            "run_count": None if kept is None else int(kept.sum()),
            "run_threshold": run.threshold,
            "pval_reproduced": None if self.pval is None else bool(self.pval["AGREES"].all()),
        }

    def _exceeding(self, rule: Discoveries) -> int | None:
        """V: the null scores that reach a rule's threshold."""
        return int(np.count_nonzero(self.run.minima.score >= rule.threshold)) if rule.count else None
