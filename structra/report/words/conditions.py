"""A waterfall's conditions and tests in words."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from structra import steps
from structra.deals.deal import Deal
from structra.deals.priority.step import down_to
from structra.report.text import counted, listed, moment, quoted
from structra.report.words.terms import in_words


class Test(NamedTuple):
    """What a reading is of. `kind` is `"coverage"`, `"trigger"`, or `"timing"` for one that is meant to trip."""

    name: str
    kind: str
    limit: float | None = None
    fails_above: bool = False


# Its ratio, of what is overdue to the pool, tells a reader nothing.
DEFAULT_TEST = Test("Event of default", "trigger", None, True)


def names_of(deal: Deal, tranches: Any = None) -> list[str]:
    """The names that a step's field means: one tranche or several, by name or position, or None for all."""
    names = [tranche.name for tranche in deal.tranches]
    chosen = names if tranches is None else tranches if isinstance(tranches, tuple | list) else [tranches]
    return [tranche if isinstance(tranche, str) else names[tranche] for tranche in chosen]


def covered(deal: Deal, tranche: str | int) -> list[str]:
    """The tranches with a balance, from the top down to this one."""
    faces = dict(zip(names_of(deal), deal.balances, strict=True))
    return [name for name in down_to(tuple(faces), tranche) if faces[name]] or names_of(deal, tranche)


def valuation(step: Any) -> str:
    """How a test counts the loans."""
    share = step.defaulted_value
    words = f"defaulted loans count at {quoted(share)}" if share else "defaulted loans do not count"
    if (cut := getattr(step, "haircut", None)) is not None:
        words += (
            f", and loans rated {cut.rating} or worse at {quoted(cut.price)} beyond {quoted(cut.limit)} of the pool"
        )
    return words


def collateral(step: Any) -> str:
    return f"principal cash counts, {valuation(step)}"


def by_date(shares: Mapping[Any, float]) -> str:
    return listed((f"{quoted(share)} up to {moment(time)}" for time, share in shares.items()), len(shares))


def any_of(deal: Deal, conditions: Iterable[Any]) -> str:
    return ", or ".join(condition_words(deal, condition) for condition in conditions)


def condition_words(deal: Deal, condition: Any) -> str:
    """A clause to follow "if"."""
    words = CONDITIONS.get(type(condition))
    return f"the deal's own condition holds: {in_words(condition)}" if words is None else words(deal, condition)


def _limit(share: Any) -> str:
    if not isinstance(share, Mapping):
        return f"{quoted(share)} of the original pool"
    return f"a share of the original pool ({by_date(share)}; the last limit then stays)"


def _all_of(deal: Deal, it: steps.AllOf) -> str:
    words = " and ".join(condition_words(deal, condition) for condition in it.conditions)
    return f"({words}{f', unless {any_of(deal, it.unless)}' * bool(it.unless)})"


def _default(deal: Deal, it: steps.EventOfDefault) -> str:
    who = listed(names_of(deal, it.tranches), joint="or") if it.tranches else "the most senior tranche outstanding"
    return f"on the previous payment date {who} missed interest, or a tranche was unpaid past its legal final"


_MEASURED = {
    "after principal": "once the period's principal has gone to them",
    "before principal": "before the period's principal goes to them",
    "opening": "as the period opens",
}

CONDITIONS: dict[type, Callable[[Deal, Any], str]] = {
    steps.LossAbove: lambda _, it: f"losses to date exceed {_limit(it.share)}",
    steps.DefaultsAbove: lambda _, it: f"defaults to date exceed {_limit(it.share)}",
    steps.DelinquencyAbove: lambda deal, it: (
        f"defaulted loans that await liquidation exceed {quoted(it.share)} of "
        + (f"the balance of {listed(names_of(deal, it.of))}" if it.of else "the pool")
    ),
    steps.ExcessSpreadBelow: lambda _, it: (
        f"excess spread, after losses, has averaged less than {quoted(it.rate)} a year over the last "
        + counted(it.periods, "period")
    ),
    steps.PoolBelow: lambda _, it: f"the pool is below {quoted(it.share)} of its original balance",
    steps.CoverageBelow: lambda deal, it: (
        f"collateral is less than {quoted(it.ratio)} of the balance of {listed(covered(deal, it.tranche))} "
        f"({collateral(it)})"
    ),
    steps.EnhancementBelow: lambda deal, it: (
        f"the pool exceeds {listed(covered(deal, it.tranche))} by less than {quoted(it.share)} of its own balance, "
        f"{_MEASURED[it.measured]}"
    ),
    steps.After: lambda _, it: f"the payment is after {moment(it.years)}",
    steps.EventOfDefault: _default,
    steps.FundsCover: lambda deal, it: (
        f"the cash at hand and any reserves could pay off {listed(names_of(deal, it.tranches))} with interest"
    ),
    steps.AllOf: _all_of,
}


def tests_of(deal: Deal, step: Any) -> Iterator[tuple[str, Test]]:
    """The subject under which a built-in step records each of its tests, and what that test is, in their order."""
    match step:
        case steps.OCTest() | steps.ICTest():
            (name,) = names_of(deal, step.tranche)
            kind = "Overcollateralisation" if isinstance(step, steps.OCTest) else "Interest coverage"
            yield name, Test(f"{kind} of {name}", "coverage", step.ratio)
        case steps.Reinvest(cures=steps.CoverageBelow() as test):
            (name,) = names_of(deal, test.tranche)
            yield name, Test(f"Interest diversion at {name}", "coverage", test.ratio)
        case steps.Trigger(when=conditions) | steps.TargetOC(hold_while=conditions):
            yield from _tests_in(deal, conditions)
        case steps.ShiftingInterest():
            yield from _tests_in(deal, step.unless)


def _tests_in(deal: Deal, conditions: Iterable[Any]) -> Iterator[tuple[str, Test]]:
    for it in conditions:
        match it:
            case steps.AllOf():
                yield from _tests_in(deal, (*it.conditions, *it.unless))
            case steps.LossAbove() | steps.DefaultsAbove():
                subject = "cumulative loss" if isinstance(it, steps.LossAbove) else "cumulative defaults"
                if isinstance(it.share, Mapping):
                    yield subject, Test(f"{subject.capitalize()} ({by_date(it.share)})", "trigger", None, True)
                else:
                    yield subject, Test(subject.capitalize(), "trigger", it.share, True)
            case steps.DelinquencyAbove():
                base = listed(names_of(deal, it.of)) if it.of else "the pool"
                yield "awaiting liquidation", Test(f"Defaulted loans over {base}", "trigger", it.share, True)
            case steps.ExcessSpreadBelow():
                yield "excess spread", Test(f"Excess spread over {counted(it.periods, 'period')}", "trigger", it.rate)
            case steps.PoolBelow():
                yield "pool factor", Test("Pool factor", "timing", it.share)
            case steps.CoverageBelow():
                (name,) = names_of(deal, it.tranche)
                yield name, Test(f"Coverage trigger at {name}", "coverage", it.ratio)
            case steps.EnhancementBelow():
                (name,) = names_of(deal, it.tranche)
                yield f"enhancement of {name}", Test(f"Enhancement of {name}", "timing", it.share)
            case steps.EventOfDefault():
                yield "event of default", DEFAULT_TEST
