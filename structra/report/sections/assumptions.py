"""What the figures rest on: the run, and each pool's curves, recoveries, speeds, rates and dates."""

import collections
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from structra import steps
from structra.deals.columns import Coded
from structra.deals.deal import Deal
from structra.deals.loan import AMORTIZATIONS
from structra.deals.pool import Pool
from structra.deals.table import BULLET, LoanTable
from structra.market.curves import UNIT_HAZARD, join_scale, probability_of
from structra.market.rates import DiscountCurve, Floating
from structra.report.blocks import Block, Facts, Heading, Note
from structra.report.ranks import steps_of
from structra.report.subject import MOST_FEATURED, Subject
from structra.report.text import counted, day, listed, moment, money, percent, quoted, years
from structra.report.words.terms import REPAYMENT, in_words
from structra.version import __version__

_MOST_LISTED, _MOST_INDEXES = 3, 6
_VALUATIONS = {
    "exact": "each scenario is priced from its common factors and the borrowers that are left",
    "simulation": "each scenario is simulated on from the horizon several times, and a regression smooths the values",
}
_SETTLEMENTS = {
    "mid_period": "losses are paid in the middle of their period",
    "period_end": "losses are paid at the period's end",
}
_METHODS = {"large_pool": "the limit of a large pool"}


def assumptions(subject: Subject, further: Mapping[str, Any]) -> Iterator[Block]:
    facts = _run(subject)
    for label, value in further.items():
        facts[f"{label}, as given" if label in facts else label] = _stated(label, value)
    yield Facts(facts | {"Version": f"Structra {__version__}"})
    alike: dict[tuple[tuple[str, str], ...], list[str]] = collections.defaultdict(list)
    for deal in (*subject.featured, *subject.others):
        terms = _of_deal(deal, subject.loans(deal))
        if subject.has_other_curves(deal):
            terms["Defaults"] += ". The projection sets this, in place of the curves of the loans held and bought"
        alike[tuple(terms.items())].append(deal.name)
    if not subject.deals:
        yield Note("A horizon risk does not record its bonds' terms, so the report has no strata or curves for them.")
    for number, (pairs, names) in enumerate(alike.items()):
        if number < 2 * MOST_FEATURED:
            yield Heading(listed(names, 4))
        yield Facts(dict(pairs), folded=listed(names, 4) * (number >= 2 * MOST_FEATURED))


def _stated(label: str, value: Any) -> str:
    """One of the further assumptions. An argument of the verbs is known by its label, and given its unit."""
    match label.lower(), value:
        case "seed", int():
            return str(value)
        case "discount", float():
            return in_words(DiscountCurve([value]))
        case "running", float():
            return f"{quoted(value)} a year"
        case "running", Mapping():
            return listed(f"{_stated(label, spread)} on {name}" for name, spread in value.items())
        case "settlement" | "method", str():
            return (_SETTLEMENTS | _METHODS).get(value, value)
    return in_words(value)


def _run(subject: Subject) -> dict[str, str]:
    if (run := subject.simulation or subject.horizon) is None:
        return {} if subject.flows is None else {"Method": method_of_flows(subject)}
    facts = {"Model": in_words(run.model)}
    facts["Measure"] = "the loans' own default curves, unchanged" if run.measure is None else in_words(run.measure)
    facts["Scenarios"] = f"{run.scenarios:,}"
    if subject.simulation and subject.is_weighted:
        facts["Scenarios"] += f", weighted; effective sample size {subject.simulation.effective_sample_size:,.0f}"
    if risk := subject.horizon:
        factors = risk.discount_factors
        moves = "random" if np.ptp(factors) > 1e-12 else "known"
        facts["Horizon"] = years(risk.horizon)
        facts["Valuation"] = _VALUATIONS[risk.method]
        facts["Interest rates"] = f"{moves}; 1 at the horizon is worth {factors.mean():.4f} today"
    return facts | {"Seed": str(run.seed)}


def method_of_flows(subject: Subject) -> str:
    assert subject.flows is not None
    if subject.is_mean:
        return "the mean cash flows of a simulation, which do not record its model or seed"
    if subject.flows.loans is None:
        return "one scenario of a simulation, which does not record its model or seed"
    return "one projection, in which the loans default at exactly their assumed rates"


def _of_deal(deal: Deal, loans: LoanTable) -> dict[str, str]:
    pool, terms = deal.pool, {}
    if len(loans):
        terms["Defaults"] = _defaults(loans)
        terms["Recovery"] = _recoveries(loans)
        terms["Loans"] = _repayment(loans)
    for name, group in pool.groups.items() if pool.assets.groups else ():
        own = (f"{term.lower()}: {text}" for term, text in _servicing(group).items())
        terms[f"Group {name}"] = "; ".join([f"balance {money(group.balance)}", *own])
    if len(loans) and not pool.assets.groups:
        terms |= _servicing(pool)
    if indexes := _indexes(deal):
        terms["Index"] = indexes
    if deal.original_pool:
        terms["Original pool"] = f"{money(deal.original_pool)}; past losses of {money(deal.past_losses)} are counted"
    terms["Payments"] = f"{counted(len(deal.dates) - 1, 'date')} over at most {years(deal.term)}"
    if deal.payment_dates:
        closing, first, last = map(day, deal.timetable.paid[[0, 1, -1]].tolist())
        terms["Payments"] += f", from {first} to {last}; balances at {closing}"
    elif deal.trade_date:
        terms["Payments"] += (
            f", on standard dates to {day(deal.timetable.paid[-1].tolist())}; traded {day(deal.trade_date)}"
        )
    if finals := [f"{it.name}: {moment(it.legal_final)}" for it in deal.tranches if it.legal_final is not None]:
        terms["Legal finals"] = "; ".join(finals)
    return terms


def _repayment(loans: LoanTable) -> str:
    kinds = Coded(loans.amortization, np.array(AMORTIZATIONS, dtype=object))
    parts = _by_share(loans, [(REPAYMENT[kind], rows) for kind, rows in kinds.groups()])
    for words, rows in (
        ("pays only interest at first", loans.interest_only > 0),
        ("ends in a balloon", loans.amortization_term > loans.maturity + 1e-9),
    ):
        if share := loans.balance[rows & (loans.amortization != BULLET)].sum() / loans.balance.sum():
            parts.append(f"{percent(share, 1)} of the pool {words}")
    return "; ".join(parts)


def _indexes(deal: Deal) -> str:
    """Each is called "the index" elsewhere, so where there are several, this says who follows which."""
    coupons = [(it.name, coupon) for it in deal.tranches for coupon in it.coupons]
    coupons += [("loans held", it) for it in deal.pool.loans.floating.values]
    coupons += [("loans bought", it.loan.coupon) for it in deal.buying.purchases]
    for swap in (step for step in steps_of(deal) if isinstance(step, steps.Swap)):
        coupons += [(f"what is paid on “{swap.name}”", swap.pay), (f"what is received on “{swap.name}”", swap.receive)]
    named = {id(coupon) for _, coupon in coupons}
    coupons += [("other steps", it) for it in deal.waterfall.floatings if id(it) not in named]
    users = [(name, it.index) for name, it in coupons if isinstance(it, Floating)]
    users += [("prepayment", it.prepayment_model.rates) for it in deal.loan_groups if it.prepayment_model]
    words = {key: in_words(index) for key, index in {id(index): index for _, index in users}.items()}
    followers: dict[str, dict[str, None]] = collections.defaultdict(dict)
    for name, index in users:
        followers[words[id(index)]][name] = None
    if len(followers) <= 1:
        return "".join(followers)
    each = [f"{index}, for {listed(names)}" for index, names in followers.items()]
    return "; ".join(each[:_MOST_INDEXES] + [f"and {len(each) - _MOST_INDEXES:,} more"] * (len(each) > _MOST_INDEXES))


def _by_share(loans: LoanTable, parts: list[tuple[Any, Any]]) -> list[str]:
    """The largest parts in words, each with its share of the pool. A part is words or a term, and its rows."""
    shares = sorted(
        ((loans.balance[rows].sum() / loans.balance.sum(), at) for at, (_, rows) in enumerate(parts)), reverse=True
    )
    words = [
        in_words(parts[at][0]) + f" ({percent(share, 1)} of the pool)" * (len(parts) > 1)
        for share, at in shares[:_MOST_LISTED]
    ]
    return words + [f"and {len(parts) - _MOST_LISTED:,} more"] * (len(parts) > _MOST_LISTED)


def _range(values: np.ndarray, weights: np.ndarray, unit: str = "") -> str:
    low, high, mean = values.min(), values.max(), np.average(values, weights=weights)
    return (
        f"{percent(low)}{unit}"
        if low == high
        else f"from {percent(low)} to {percent(high)}{unit}, {percent(mean)} on average"
    )


def _defaults(loans: LoanTable) -> str:
    parts: list[tuple[Any, Any]] = []
    for curve, rows in loans.base_curve.groups():
        scales = loans.hazard_scale[rows]
        if curve == UNIT_HAZARD:
            parts.append((f"a constant rate: {_range(probability_of(scales), loans.balance[rows], ' a year')}", rows))
        elif scales.min() == scales.max():
            parts.append((join_scale(curve, float(scales[0])), rows))
        else:
            parts.append((f"{scales.min():.3g} to {scales.max():.3g} times the intensity of {in_words(curve)}", rows))
    words = _by_share(loans, parts)
    if len(parts) > _MOST_LISTED:
        chances = loans.default_probability(np.minimum(loans.maturity, 1)[:, None])[:, 0]
        words.append(f"in all, {percent(np.average(chances, weights=loans.balance))} default within a year")
    at_maturity = np.average(loans.balloon_default, weights=loans.balance)
    return "; ".join(words + [f"{percent(at_maturity)} of survivors fail at maturity"] * bool(at_maturity))


def _recoveries(loans: LoanTable) -> str:
    groups = loans.recovery_model.groups()
    return "; ".join(
        _by_share(
            loans,
            [(_range(loans.recovery[rows], loans.balance[rows]) if it is None else it, rows) for it, rows in groups],
        )
    )


def _servicing(pool: Pool) -> dict[str, str]:
    terms = {
        "Prepayment": "none" if pool.prepayment is None else in_words(pool.prepayment),
        "Cut-off": pool.cutoff and day(pool.cutoff),
        "Prefunding": pool.prefunding_rate is not None and f"earns {quoted(pool.prefunding_rate)} until the cut-off",
        "Servicing fee": pool.servicing and f"{quoted(pool.servicing)} a year",
        "Recovery lag": pool.recovery_lag and years(pool.recovery_lag),
        "Advances": pool.advances and "the servicer advances a defaulted loan's payments",
        "Conventions": pool.standard_formulas and "the Bond Market Association's Standard Formulas",
    }
    return {name: str(text) for name, text in terms.items() if text}
