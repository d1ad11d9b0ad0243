"""Nth-to-default baskets."""

import functools

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray
from structra.deals.columns import Coded
from structra.deals.deal import Deal
from structra.deals.loan import SAME_DATE
from structra.deals.pool import Pool
from structra.deals.table import LoanTable
from structra.errors import StructraError
from structra.market.rates import DiscountCurve
from structra.models.copula import COPULA, CopulaModel, conditional
from structra.models.measure import MeasureChange
from structra.pricing.legs import Legs
from structra.pricing.losses.exact import affordable_losses, check_priceable, integrator_for
from structra.pricing.losses.exposures import Exposures, refuse_cutoff
from structra.pricing.losses.integration import (
    DEFAULT_TOLERANCE,
    TOLERANCE,
    Integral,
    Integrator,
    States,
    relative_miss,
)
from structra.pricing.tranches import price_table
from structra.validators import COUPON, Instance

_POOL = Instance(Pool, "a Pool of the basket's names, such as Pool.repeat(name, 10)")
_MOST_UNLIKE_RECOVERIES = 250
_MOST_CUTS, _AFFORDABLE_CELLS = 64, 100_000
_CELLS = 2**17
_MOST_IN_LINES = 10_000


def price_basket(
    pool: Pool,
    model: CopulaModel,
    *,
    discount: float | DiscountCurve,
    maturity: float | None = None,
    frequency: int = 4,
    settlement: str = "mid_period",
    running: float | None = None,
    measure: MeasureChange | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    scenarios: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """The nth-to-default swaps on a pool's names, per unit of one name's notional: rows 1 to n, columns as in `price`.

    The swap pays 1 − recovery of whichever name is the nth to default, and its premium stops then. Time is in plain
    years, so a pool with a `cutoff` is refused.

    With unlike recoveries, the order of defaults matters. Names that are almost sure to default within days of each
    other are then taken in random order, and the stated error can be too small. That takes nearly equal curves at a
    correlation of exactly 1, or hazards near 100 a year. A `balloon_default` makes such ties likely, so it is refused
    with unlike recoveries.

    Args:
        pool: Names of one notional that does not amortise. Curves and maturities may differ, and so may the recoveries
            of up to 250 names. Each borrower of a rep line is a name, up to 10,000 in all.
        model: Any copula.
        discount: A flat continuous rate, or a `DiscountCurve`.
        maturity: In years; by default the last name's.
        frequency: Premium payments a year.
        settlement: When a loss is paid, as in `price`.
        running: A running spread for all the swaps. It adds the column `upfront`.
        measure: A change of measure. Without one, the loans' curves are used as given.
        tolerance: The relative error to aim for, as in `price`.
        scenarios: How many factors to draw, where they must be sampled, as in `price`.
        seed: For those draws. Without one, they repeat.
    """
    owner = "price_basket"
    _POOL.check(owner, "pool", pool)
    COPULA.check(owner, "model", model)
    TOLERANCE.check(owner, "tolerance", tolerance)
    refuse_cutoff(owner, pool)
    count = _count_names(owner, pool.loans)
    spreads = None if running is None else np.full(count, COUPON.check(owner, "running", running))
    deal = Deal.synthetic("basket", pool, points=[1], frequency=frequency, maturity=maturity)
    check_priceable(owner, deal, model, "Give a pool of plain names.")
    legs = Legs.of(owner, deal.dates, discount, settlement)
    names = Exposures.of(owner, deal, model, measure, _MOST_IN_LINES)
    _check_names(owner, names)
    integrator = integrator_for(owner, names, measure, tolerance=tolerance, scenarios=scenarios, seed=seed)
    recoveries = names.recoveries(None, 1)
    if names.state_dependent or np.ptp(recoveries):
        _refuse_ties(owner, pool.loans, deal.term)
        estimate = _in_order_of_default(names, deal.dates, legs, attrs.evolve(integrator, nest=False))
    else:
        estimate = _by_count(names, 1 - recoveries.flat[0], legs, integrator)
    return price_table(estimate, pd.RangeIndex(1, count + 1, name="nth"), spreads)


def _count_names(owner: str, loans: LoanTable) -> int:
    if loans.borrowers[loans.borrowers > 1].sum() > _MOST_IN_LINES:
        raise StructraError(
            f"{owner}: the loan at position {loans.borrowers.argmax()} has borrowers={loans.borrowers.max():,.0f}, and "
            f"each is a name with a swap of its own; rep lines may hold {_MOST_IN_LINES:,} in all. Give fewer, or "
            "price tranches of the pool with Deal.synthetic and price."
        )
    return int(loans.borrowers.sum())


def _refuse_ties(owner: str, loans: LoanTable, term: float) -> None:
    for row in np.flatnonzero((loans.balloon_default > 0) & (loans.maturity <= term + SAME_DATE))[:1]:
        raise StructraError(
            f"{owner}: the loan at position {row} has balloon_default={loans.balloon_default[row]:g}, so names can "
            "default at one instant, and with unlike or state-dependent recoveries it matters which is the nth. "
            "Give them one fixed recovery, or put that risk in their curves."
        )


def _check_names(owner: str, names: Exposures) -> None:
    balance = names.loans.balance
    if len(names.obligors) < len(names.obligors.loans):
        raise StructraError(
            f"{owner}: {len(names.obligors.loans):,} loans have {len(names.obligors):,} obligors, so it is not clear "
            "which default is the nth. List each name once."
        )
    if np.ptp(balance) > 1e-12 * balance.max():
        raise StructraError(
            f"{owner}: balances run from {balance.min():g} to {balance.max():g}, but a basket has one notional. "
            "Give every name the same balance."
        )
    if not names.steady:
        raise StructraError(
            f'{owner}: some names amortise or prepay, but a basket has one notional. Give them amortization="bullet" '
            "and leave prepayment out."
        )


def _values(legs: Legs, triggered: FloatArray, paid: FloatArray, mass: float) -> FloatArray:
    """Expected loss, annuity and protection, from each period's chance of the nth default and payout: (n, periods)."""
    opening = mass - triggered.cumsum(axis=1) + triggered
    return np.array([paid.sum(axis=1), legs.annuity(opening, triggered), legs.protection(paid)])


def _by_count(names: Exposures, severity: float, legs: Legs, integrator: Integrator) -> Integral:
    """With one recovery, the nth default is the tranche from n − 1 to n of the number of defaults."""
    size = len(names.loans)
    loans = attrs.evolve(names.loans, recovery=np.zeros(size), recovery_model=Coded.constant(None, size))
    counter = affordable_losses(
        integrator.owner, attrs.evolve(names, loans=loans, at_default=np.ones_like(names.at_default))
    )

    def integrand(states: States) -> FloatArray:
        by_date = np.diff(counter.capped_losses(states, np.arange(names.counts.sum() + 1.0))).T
        triggered = np.diff(by_date, prepend=0)
        return _values(legs, triggered, severity * triggered, states.mass)

    return integrator.average(integrand, names.probability.ravel(), counter.cost)


def _in_order_of_default(names: Exposures, dates: FloatArray, legs: Legs, integrator: Integrator) -> Integral:
    """With unlike recoveries it matters who is the nth, so each period is cut ever finer until the price settles."""
    count, periods = int(names.counts.sum()), len(dates) - 1
    if count > _MOST_UNLIKE_RECOVERIES:
        raise StructraError(
            f"{integrator.owner}: {count:,} names have unlike or state-dependent recoveries; the limit is "
            f"{_MOST_UNLIKE_RECOVERIES}. Give them one fixed recovery."
        )

    def integrand(p: FloatArray, states: States) -> FloatArray:
        sums = sum(_nth_defaults(names, p, batch) for batch in states.batches(_CELLS // (len(p) * count)))
        triggered, paid = np.reshape(sums, (2, count, periods, -1)).sum(axis=3)
        return _values(legs, triggered, paid, states.mass)

    def probabilities(cuts: int) -> FloatArray:
        times = np.interp(np.arange(periods * cuts + 1) / cuts, np.arange(periods + 1), dates)
        return names.loans.default_probability(times).T

    def change(cuts: int) -> tuple[FloatArray, FloatArray]:
        fine = probabilities(cuts)
        probe = integrator.probe(fine.ravel())
        value = integrand(fine, probe)
        return value - integrand(fine[::2], probe), value

    cuts = 2
    while relative_miss(*(last := change(cuts)), names.probability) > integrator.tolerance:
        if cuts == _MOST_CUTS or cuts * periods * count**2 > _AFFORDABLE_CELLS:
            break
        cuts *= 2
    p = probabilities(cuts)
    return integrator.average(functools.partial(integrand, p), p.ravel(), 3 * len(p) * count**2).plus(last[0])


def _nth_defaults(names: Exposures, p: FloatArray, states: States) -> FloatArray:
    """The chance that the nth default falls in each step between the rows of `p`, and its payout: (2, n, steps).

    The chance is exact. It is shared among the names by the rate at which each defaults at mid-step while n − 1
    others have: a product of (1 − p + px) over the names, differentiated along the step.
    """
    factors, count = states.flat, int(names.counts.sum())
    given = np.empty((p.shape[1], len(factors), len(p)))
    for sector, classes in names.sectors:
        flat = conditional(names.model.for_sector(sector), p[:, classes].ravel(), factors)
        given[classes] = flat.reshape(len(factors), len(p), -1).transpose(2, 0, 1)
    severity = 1 - names.recoveries(factors, 1)[..., 0].T[..., None]
    at_ends = np.zeros((count + 1, len(factors), len(p)))
    at_middles = np.zeros((count + 1, 3, len(factors), len(p) - 1))
    at_ends[0] = at_middles[0, 0] = 1.0
    for added, name in enumerate(np.repeat(np.arange(len(given)), names.counts), start=1):
        rise = np.diff(given[name])
        others = at_middles[:added, 0] * rise
        for counts, chance in ((at_ends, given[name]), (at_middles, given[name, :, :-1] + rise / 2)):
            moved = counts[:added] * chance
            counts[:added] -= moved
            counts[1 : added + 1] += moved
        at_middles[:added, 1] += others
        at_middles[:added, 2] += others * severity[name]
    triggered = np.diff(at_ends[:0:-1].cumsum(axis=0)[::-1])
    rates, paying = at_middles[:-1, 1], at_middles[:-1, 2]
    paid = triggered * np.divide(paying, rates, out=np.zeros_like(rates), where=rates > 0)
    return np.array([states.inner @ triggered, states.inner @ paid])
