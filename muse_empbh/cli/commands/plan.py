"""``muse-empbh plan``: how large a null sample is needed."""

from typing import Annotated

from typer import Option

from muse_empbh.cli.display import say
from muse_empbh.errors import InputError

__all__ = ["command"]


def command(
    tests: Annotated[float, Option(metavar="M", help="How many scores are tested: 1000 or 3.3e6.")],
    alpha: Annotated[str, Option(metavar="A", help="Target false discovery rate: 0.2 or 1/5.")] = "0.2",
    detectable: Annotated[
        int, Option(metavar="K", help="How many signals would surely be found if the null were known.")
    ] = 1,
    nulls: Annotated[float | None, Option(metavar="N", help="Also judge a null sample of this size.")] = None,
    eta: Annotated[
        str, Option(metavar="E", help="For the proved limits: the share of alpha that the oracle gives up.")
    ] = "0.5",
) -> None:
    """Say how large a null sample empBH needs."""
    from muse_empbh import fdr

    fdr.exact_level(alpha, "--alpha")
    fdr.exact_level(eta, "--eta")
    m = _count(tests, "--tests", least=1)
    if not 0 <= detectable <= m:
        raise InputError(f"--detectable is {detectable}. Give a number from 0 to --tests, {m}.")
    needed = fdr.rule_of_thumb(m, alpha, detectable)
    sizes = [needed] if nulls is None else [needed, _count(nulls, "--nulls", least=0)]

    say(f"For m = {m:,} tests at alpha = {alpha}, with k = {max(1, detectable):,} detectable:")
    say(f"Take at least n = {needed:,} null scores, by the rule of thumb m/(alpha k).")
    if detectable > 1:
        say("That gives most of the power of a known null; nearly all of it takes 2 to 4 times as many.")
    for n in sizes:
        lower, upper = fdr.fdr_bounds(m, n, alpha)
        floor = fdr.resolution_floor(m, n, alpha)
        say(f"\nWith n = {n:,}" + (", which is too few:" if n < needed else ":"))
        say(f"  FDR, if nearly all tests are null   from {lower:.4g} to {upper:.4g}")
        say(f"  fewest discoveries, short of none   {f'{floor:,}' if floor <= m else 'none is possible'}")

    impossible, proved = fdr.phase_constants(alpha, eta)
    say(f"\nThe FDR is exactly alpha m0/m, for m0 null tests, at n = {fdr.blackbox_size(m, alpha):,}.")
    say(f"Proved limits for any signal, which are loose (eta = {eta}):")
    say(f"  empBH matches the oracle from     n = {proved:.4g} m = {proved * m:.3g}")
    caveat = "" if 4 * fdr.exact_level(alpha) < 1 else " (proved only for alpha < 1/4)"
    say(f"  no procedure can match it below   n = {impossible:.3g} m = {impossible * m:.3g}{caveat}")


def _count(value: float, option: str, least: int) -> int:
    if not (least <= value <= 1e15 and value.is_integer()):
        raise InputError(f"{option} is {value:g}. Give a whole number from {least} to 1e15.")
    return int(value)
