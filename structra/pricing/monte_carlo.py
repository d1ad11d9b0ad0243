"""The legs of a deal's tranches, from the engine's scenarios."""

import math
from typing import Any

import numpy as np

from structra.arrays import FloatArray
from structra.deals.deal import Deal
from structra.deals.tranche import Tranche
from structra.engine.chunk import Chunk
from structra.engine.execution import map_chunks
from structra.engine.plan import Plan
from structra.engine.walk import DealFlows
from structra.errors import StructraError
from structra.market.hull_white import HullWhite
from structra.pricing.legs import Legs
from structra.pricing.losses.integration import Integral


def accruing(legs: Legs, deal: Deal, tranche: Tranche) -> Legs:
    """The legs, with a premium that counts days as the tranche does."""
    scale = deal.timetable.accruals(tranche.accrual) / np.diff(deal.dates)
    return Legs(legs.premium * scale, legs.accrual * scale, legs.payout)


def note_last_recoveries(flows: DealFlows, recovered: dict[str, FloatArray]) -> None:
    """By node, what recoveries retire in a standard contract's last period. Its flows mix that with the maturity."""
    deal = flows.deal
    left = flows.pool.recovery[-1] + sum(held.fraction * recovered[held.node] for held in deal.pool.holdings)
    for name, tranche in flows.tranches.items():
        recovered[deal.node(name)] = np.minimum(left, tranche.principal[-1])
        left = left - recovered[deal.node(name)]


def protected_flows(flows: DealFlows, name: str, recovered: dict[str, FloatArray]) -> tuple[FloatArray, ...]:
    """Of a tranche, by period: the balance that has gone by its start, what stops earning in it, and what is lost."""
    deal, own = flows.deal, flows.tranches[name]
    retired = np.vstack([np.zeros(own.balance.shape[1]), flows.given.balances[name] - own.balance[:-1]])
    ending = own.loss
    if deal.trade_date is not None:  # The premium stops at the default on what is recovered, too.
        ending = own.loss + own.principal
        ending[-1] = own.loss[-1] + recovered[deal.node(name)]
    return retired, ending, own.loss


def _deflators(chunk: Chunk, deal: Deal) -> FloatArray | None:
    """(periods, scenarios): each path's discount factor over its mean, for balances that move with rates."""
    if not isinstance(rates := chunk.plan.rates, HullWhite):
        return None
    dates = deal.dates[1:]
    return chunk.discount_factors(dates, dates) / rates.discount.factor(dates)[:, None]


def _chunk_sums(job: tuple[Plan, Legs], index: int) -> tuple[FloatArray, FloatArray]:
    """The sums over scenarios of loss, forgone annuity and protection, (tranches, 3), and of their products."""
    plan, legs = job
    (deal,), chunk = plan.roots, Chunk(plan, index)
    recovered: dict[str, FloatArray] = {}
    for flows in chunk.walk():  # The deal itself comes last.
        if deal.trade_date is not None:
            note_last_recoveries(flows, recovered)
    terms = np.empty((len(deal.tranches), 3, chunk.size))
    deflators = _deflators(chunk, deal)
    for row, (tranche, balance) in enumerate(zip(deal.tranches[::-1], deal.balances[::-1], strict=True)):
        retired, ending, lost = protected_flows(flows, tranche.name, recovered)
        if deflators is not None:
            retired, ending, lost = retired * deflators, ending * deflators, lost * deflators
        forgone = -accruing(legs, deal, tranche).annuity(-retired.T, ending.T)
        terms[row] = np.array([flows.losses[deal.node(tranche.name)], forgone, legs.protection(lost.T)]) / balance
    if chunk.weights is not None:
        terms *= chunk.weights
    return terms.sum(axis=2), np.einsum("tis,tjs->tij", terms, terms)


def simulated_average(plan: Plan, legs: Legs, workers: int | None, executor: Any) -> Integral:
    """Expected loss, annuity and protection per unit of notional, (3, tranches), junior first.

    The annuity is the riskless one less what is forgone, so that importance weights do not blur its certain part.
    """
    for strip in (deal.node(item.name) for deal in plan.roots for item in deal.tranches if item.notional):
        raise StructraError(
            f'price: "{strip}" is an interest-only strip, with no principal to protect. Use bond_analytics.'
        )
    parts = list(map_chunks(_chunk_sums, (plan, legs), plan.chunks, workers=workers, executor=executor))
    means, products = (np.sum(sums, axis=0) / plan.scenarios for sums in zip(*parts, strict=True))
    variances, axes = np.linalg.eigh(products - means[:, :, None] * means[:, None, :])
    spread = np.sqrt(np.maximum(variances, 0) / (plan.scenarios - 1)) if plan.scenarios > 1 else variances * math.nan
    signs = np.array([1.0, -1.0, 1.0])[:, None]
    value = signs * means.T
    value[1] += [accruing(legs, plan.roots[0], tranche).premium.sum() for tranche in plan.roots[0].tranches[::-1]]
    return Integral(value, signs * (axes * spread[:, None, :]).T)
