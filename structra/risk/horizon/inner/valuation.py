"""`horizon_risk(method="simulation")`: outer scenarios, a few inner ones for each, the regression, and its check."""

from typing import NamedTuple, final

import attrs
import numpy as np
import pandas as pd

from structra.arrays import FloatArray, IntArray
from structra.deals.deal import Deal
from structra.deals.loan import SAME_DATE
from structra.deals.pool import Pool
from structra.engine.coupon_rates import floating_coupons
from structra.engine.execution import chunk_rows, map_chunks
from structra.engine.plan import Plan, merged_times
from structra.engine.simulation import check_result_size
from structra.engine.streams import generator
from structra.errors import StructraError, show, warn
from structra.market.hull_white import HullWhite
from structra.market.rates import follows_paths
from structra.risk.horizon.book import Line, check_horizon, distinct_sources, warn_if_copied
from structra.risk.horizon.inner.check import InnerCheck, choose, ranked
from structra.risk.horizon.inner.claims import Claim, Claims
from structra.risk.horizon.inner.continuation import CERTAIN_COPIES, FROZEN, SPARED, Continuation
from structra.risk.horizon.inner.drivers import AHEAD, DRIVERS, PAST, SLICED, Drivers
from structra.risk.horizon.inner.knowledge import CycleKnowledge
from structra.risk.horizon.inner.outer import Outer, World
from structra.risk.horizon.inner.population import Population
from structra.risk.horizon.inner.regression import smoothed
from structra.risk.horizon.positions import OWNER, Position
from structra.risk.horizon.request import Request, Valuation

# A scenario that is checked gets so many times the usual inner scenarios.
_CHECK_MULTIPLE = 16
_CELLS = 12_000_000
_DAYS_APART = 62


@final
@attrs.frozen(eq=False)
class _Job:
    """`width` is how many inner scenarios fit in memory at once. If some are `checked`, only those are valued."""

    world: World
    claims: Claims
    lines: list[Line]
    drivers: Drivers
    has_total: bool
    copies: int
    chunk_size: int
    width: int
    checked: IntArray | None = None


class _Found(NamedTuple):
    """Scenarios are the last axis.

    Attributes:
        moments: (2, columns) the inner scenarios' mean, and its variance.
        certain: (2, columns) the values in the certain copies.
        drivers: Each deal's in turn, and then those that all share.
        shown: The discount factor, and then the factors.
    """

    moments: FloatArray
    certain: FloatArray
    drivers: FloatArray
    shown: FloatArray


def value_by_simulation(request: Request, copies: int, frequency: int, settlement: str) -> Valuation:
    positions, rates, horizon = request.positions, request.rates, request.horizon
    each = [Claim.of(name, position, rates.discount, frequency, settlement) for name, position in positions.items()]
    claims = Claims(_sharing_pools(positions, each), [rates.discount.factor(claim.dates) for claim in each])
    for source in distinct_sources(positions):
        check_horizon(source, horizon)
    numbers = 10 * len(request.nodes) + DRIVERS * len(claims.deals) + request.factors + 16
    check_result_size(OWNER, request.scenarios, numbers, "Draw fewer scenarios, or hold fewer positions.")
    plan = Plan.build(
        OWNER, claims.deals, request.model, scenarios=request.scenarios, seed=request.seed, measure=request.measure
    )
    warn_if_copied([deal.pool.loans for deal in claims.deals if deal.loan_groups])
    _check_rates(plan, rates)
    _question_closings(claims.deals)
    # A fresh plan, because it caches loans by rating, and here they keep their real-world curves.
    people = Population.of(attrs.evolve(plan), horizon)
    times = merged_times(plan.rate_times, np.array([horizon]), *(claim.dates for claim in each))
    world = World(
        people=people,
        cycle=plan.cycle and CycleKnowledge.of(people, plan.cycle, horizon),
        horizon=horizon,
        rates=rates,
        market_price_of_risk=request.market_price_of_risk,
        times=times,
        now=int(np.searchsorted(times, horizon - SAME_DATE)),
    )
    lines, terms = claims.strike(positions, plan, rates.discount, request.workers, request.executor)
    job = _Job(world, claims, lines, Drivers.of(people), len(request.nodes) > len(lines), copies, *_sizes(world, lines))

    found = _run(job, request)
    values = np.array([_values(job, found, row) for row in range(len(lines))])
    if job.has_total:
        values = np.vstack([values, values.sum(axis=0)])
    amounts = np.array([values, found.certain[SPARED] - found.certain[FROZEN]])
    return Valuation(amounts, found.shown, terms, _checked(job, request, values, found, terms))


def _checked(job: _Job, request: Request, values: FloatArray, found: _Found, terms: pd.DataFrame) -> InnerCheck:
    """Value some scenarios again; under a cycle, on another grid too."""
    owns = (_own_drivers(job, found, row) for row in range(len(job.lines)))
    kept = np.array([-line.notional * (own[PAST] + own[AHEAD]) for line, own in zip(job.lines, owns, strict=True)])
    ranks = np.array([ranked(values), ranked(np.vstack([kept, kept.sum(axis=0)])[: len(values)])])
    rows, chances = choose(ranks.min(axis=(0, 1)), generator(request.seed, 0, "check"))
    world, moments = job.world, found.moments
    if world.cycle:
        world = attrs.evolve(world, cycle=world.cycle.on_another_grid(world.people, world.horizon))
    fresh, noise = _run(attrs.evolve(job, world=world, copies=_CHECK_MULTIPLE * job.copies, checked=rows), request)[0]
    is_fair = [
        each.is_protection and None in (each.running_spread, each.upfront) for each in request.positions.values()
    ]
    quoted = np.array([terms["value_today_error"].fillna(0) * is_fair, terms["notional"].abs()])
    if job.has_total:
        quoted = np.column_stack([quoted, [quoted[0].sum(), quoted[1].min()]])
    return InnerCheck(
        weights=1 / chances,
        ranks=(ranks[0][:, rows] + 1) / request.scenarios,
        loss_ranks=(ranks[1][:, rows] + 1) / request.scenarios,
        fresh=fresh,
        misses=values[:, rows] - fresh,
        noise=noise,
        mean_errors=np.hypot((values - moments[0]).mean(axis=1), np.sqrt(moments[1].mean(axis=1) / request.scenarios)),
        quote_errors=quoted[0],
        notionals=quoted[1],
    )


def _sharing_pools(positions: dict[str, Position], claims: list[Claim]) -> list[Claim]:
    """Positions in one `Pool` are in the same borrowers."""
    first: dict[int, Claim] = {}
    return [
        first.setdefault(id(position.asset), claim) if isinstance(position.asset, Pool) else claim
        for position, claim in zip(positions.values(), claims, strict=True)
    ]


def _check_rates(plan: Plan, rates: HullWhite) -> None:
    if plan.rates not in (None, rates):
        raise StructraError(
            f"{OWNER}: the deals follow {show(plan.rates)}, but rates is another. Their cash must be discounted along "
            "the same paths: give them and rates one HullWhite."
        )
    still = [(deal, each) for deal in plan.deals for each in floating_coupons(deal) if not follows_paths(each)]
    for deal, coupon in still[:1] if rates.volatility else ():
        warn(
            f'{OWNER}: deal "{deal.name}" has the coupon {show(coupon)}, whose index stands still as rates move, so '
            "it has the rate risk of a fixed coupon. Make rates its index, or give rates as a curve."
        )


def _question_closings(deals: list[Deal]) -> None:
    days = [deal.payment_dates.closing if deal.payment_dates else deal.trade_date for deal in deals]
    if (days := sorted(filter(None, days))) and (days[-1] - days[0]).days > _DAYS_APART:
        warn(
            f"{OWNER}: the book's deals start from {days[0]} to {days[-1]}, and each counts the horizon from its own "
            "start. To value them on one day, start each from its balances on its latest payment date."
        )


def _sizes(world: World, lines: list[Line]) -> tuple[int, int]:
    """How many outer scenarios make a chunk, and how many inner ones fit in memory."""
    people, plan = world.people, world.people.plan
    defaults = sum(float(pool.probability[pool.loans.borrowers == 1].sum()) for pool in people.pools)
    listed = 4 * min(defaults, people.owed.shape[1])
    counted = sum(np.searchsorted(people.pools[crowd.pool].group.dates, world.horizon) for crowd in people.crowds)
    nodes = len(world.cycle.posterior.fine.nodes) if world.cycle and world.cycle.posterior else 0
    outer = people.members / 8 + 3 * len(people.loans) + listed + counted + 2 * (people.past.width + nodes) + world.now
    inner = listed + people.future.width + 2 * len(lines) + 3 * len(world.times) + 8 * len(plan.deals)
    width = max(min(plan.widest, int(_CELLS / inner)), 2 * CERTAIN_COPIES)
    return max(min(plan.chunk_size, int(_CELLS / outer)), 1), width


def _run(job: _Job, request: Request) -> _Found:
    count = -(-request.scenarios // job.chunk_size)
    chunks = map_chunks(_of_chunk, job, count, workers=request.workers, executor=request.executor)
    return _joined([found for found in chunks if found is not None])


def _joined(parts: list[_Found]) -> _Found:
    return _Found(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def _of_chunk(job: _Job, index: int) -> _Found | None:
    world, plan = job.world, job.world.people.plan
    rows = chunk_rows(index, job.chunk_size, plan.scenarios)
    wanted, purpose = np.arange(rows.stop - rows.start), "inner"
    if job.checked is not None:
        wanted, purpose = job.checked[(job.checked >= rows.start) & (job.checked < rows.stop)] - rows.start, "check"
        if not wanted.size:
            return None
    outer, rng = world.draw(index, rows.stop - rows.start), generator(plan.seed, index, f"{purpose} scenarios")
    at_once = max(job.width // (CERTAIN_COPIES + job.copies), 1)
    return _joined([_valued(job, outer.take(part), rng) for part in np.array_split(wanted, -(-len(wanted) // at_once))])


def _valued(job: _Job, outer: Outer, rng: np.random.Generator) -> _Found:
    world, size = job.world, len(outer)
    payoffs, most = [], job.width - CERTAIN_COPIES
    for start in range(0, job.copies, most):
        inner = Continuation(world, outer, min(job.copies - start, most), rng)
        legs = np.empty((len(job.lines), 2, inner.size))
        walked = job.claims.walk(inner.walk(), inner.worth, legs)
        by_deal = job.drivers.of_deals(world, outer, walked, slice(FROZEN * size, (FROZEN + 1) * size))
        legs = legs.reshape(len(job.lines), 2, 1, -1, size)
        each = np.array([line.value(own, 1 / outer.discounts[-1]) for line, own in zip(job.lines, legs, strict=True)])
        certain = each[:, :CERTAIN_COPIES].swapaxes(0, 1).copy()
        for row, line in enumerate(job.lines):
            if job.claims.each[row].legs is not None:  # As for the exact method, defaults cost the protection paid.
                certain[FROZEN, row] = certain[SPARED, row] - line.default_loss(legs[row])[FROZEN]
        payoffs.append(each[:, CERTAIN_COPIES:])
    values = np.concatenate(payoffs, axis=1)
    if job.has_total:
        values = np.concatenate([values, values.sum(axis=0, keepdims=True)])
        certain = np.concatenate([certain, certain.sum(axis=1, keepdims=True)], axis=1)
    moments = np.array([values.mean(axis=1), (values - values[:, :1]).var(axis=1, ddof=1) / job.copies])
    shared = [outer.states[-1], outer.discounts[-1], *(world.cycle.drivers(outer.belief) if world.cycle else ())]
    drivers = np.vstack([*(by_deal[deal.name] for deal in job.claims.deals), *shared])
    return _Found(moments, certain, drivers, np.vstack([outer.discounts[-1], outer.factors.T]))


def _own_drivers(job: _Job, found: _Found, row: int) -> FloatArray:
    place = [deal.name for deal in job.claims.deals].index(job.claims.each[row].deal.name)
    return found.drivers[DRIVERS * place :][:DRIVERS]


def _values(job: _Job, found: _Found, row: int) -> FloatArray:
    """One position's. The regression is for what defaults and the rates' surprises take from its riskless value."""
    claim, own = job.claims.each[row], _own_drivers(job, found, row)
    shared, (spared, frozen) = found.drivers[DRIVERS * len(job.claims.deals) :], found.certain[:, row]
    indexes = [own[PAST] + own[AHEAD], *([own[SLICED]] if claim.deal.pool.holdings else [])]
    if claim.moves_with_rates:
        indexes.append(shared[0])
    means, noise = found.moments[:, row]
    others = np.vstack([own, shared, spared - frozen])
    return spared + smoothed(means - spared, noise, job.copies, indexes, others)
