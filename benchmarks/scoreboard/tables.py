"""The scores as Markdown tables, and the verdict on the purity.

``scores`` maps each situation to a list with one `Score` for each seed.
"""

import numpy as np

from benchmarks.scoreboard.judging import ALPHA, STRICT_ALPHA
from benchmarks.scoreboard.purity import purity_holds

_ERRORS = 3
"""Standard errors of tolerance. With 50 situations at two levels, two would often fail by chance."""
_SHARES = ("false_share", "strict_false_share")
_COUNTS = ("lines", "sources", "redshifts", "pieces", "swallowed")
_HEADER = (f"false at {ALPHA}", f"false at {STRICT_ALPHA}", *_COUNTS, "flux bias", "warned", "CPU")


def is_pure(scores):
    """Whether a list of scores keeps the FDR at both levels."""
    usual = purity_holds(_column(scores, "true"), _column(scores, "false"), ALPHA, _ERRORS)
    strict = _column(scores, "strict_true"), _column(scores, "strict_false")
    return usual and purity_holds(*strict, STRICT_ALPHA, _ERRORS)


def purity_failures(scores, baseline=None):
    """The rows that miss the FDR. A fault that the ``baseline`` shares counts only if it has grown."""
    failures = []
    for name, own in _with_totals(scores, baseline or scores).items():
        if is_pure(own):
            continue
        if baseline:
            before = _with_totals(baseline, baseline)[name]
            changes = (_mean(_column(own, k) - _column(before, k)) for k in _SHARES)
            if not is_pure(before) and not any(change > _ERRORS * error for change, error in changes):
                continue
        failures.append(name)
    return failures


def score_table(scores, baseline=None):
    """One contender's means over the seeds. A false share that misses its level is in bold."""
    rows = []
    for name, own in _with_totals(scores, baseline or scores).items():
        if all(score.refused for score in own):
            rows.append([name, "refused", *"—" * (len(_HEADER) - 1)])
            continue
        shares = [_text(_column(own, k), ".3f") for k in _SHARES]
        if not is_pure(own):
            shares = [f"**{share}**" for share in shares]
        counts = [f"{_column(own, k).mean():.1f}" for k in _COUNTS]
        bias = _text(100 * _column(own, "flux_bias"), "+.1f", " %")
        warned, seconds = _column(own, "warned").mean(), np.nanmedian(_column(own, "seconds"))
        rows.append([name, *shares, *counts, bias, f"{warned:.0%}", f"{seconds:.1f} s"])
    return markdown(("situation", *_HEADER), rows)


def difference_table(scores, baseline):
    """One contender less the baseline, field by field. The CPU time is the median ratio of the two."""
    rows = []
    pairs = zip(
        _with_totals(scores, baseline).items(), _with_totals(baseline, baseline).values(), strict=True
    )
    for (name, own), before in pairs:
        change = {k: _column(own, k) - _column(before, k) for k in (*own[0]._fields, *_SHARES)}
        ratios = _column(own, "seconds") / _column(before, "seconds")
        ratios = ratios[np.isfinite(ratios)]
        rows.append(
            [
                name,
                *(_text(change[k], "+.3f") for k in _SHARES),
                *(_text(change[k], "+.2f") for k in _COUNTS),
                _text(100 * change["flux_bias"], "+.1f", " %"),
                f"{change['warned'].mean():+.0%}",
                f"{np.median(ratios):.2f} ×" if len(ratios) else "—",
            ]
        )
    return markdown(("situation", *_HEADER), rows)


def _with_totals(scores, baseline):
    """``scores``, with a last row that pools the situations in which the ``baseline`` keeps the FDR."""
    pooled = [score for name, own in scores.items() if is_pure(baseline[name]) for score in own]
    return scores | ({"all that keep the FDR": pooled} if pooled and len(scores) > 1 else {})


def _column(scores, name):
    return np.array([getattr(score, name) for score in scores], float)


def _mean(values):
    """The mean of the finite values and its standard error, each NaN where there are too few."""
    values = values[np.isfinite(values)]
    mean = values.mean() if len(values) else np.nan
    return mean, values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan


def _text(values, form, unit=""):
    mean, error = _mean(values)
    if np.isnan(mean):
        return "—"
    return f"{mean:{form}}{unit}" if np.isnan(error) else f"{mean:{form}} ± {error:{form.lstrip('+')}}{unit}"


def markdown(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))
