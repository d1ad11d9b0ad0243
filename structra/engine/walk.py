"""The walk through the graph: pool flows, then the waterfall, then on to the pools that hold the tranches."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.deal import Deal
from structra.deals.downgrades import Downgrades
from structra.deals.flows import DUST, PoolFlows, TrancheFlows, WaterfallInput, add_flows, is_no_flow, no_flow
from structra.deals.groups import LoanGroup
from structra.deals.loan import SAME_DATE
from structra.deals.purchases import PURCHASES, Vintages
from structra.deals.tranche import Holding
from structra.engine.coupon_rates import coupon_rates, needs_net_rate, net_rate
from structra.engine.execution import SMALL_ARRAY, in_turn, stop_if_cancelled
from structra.engine.pools.collections import collected, earning
from structra.engine.pools.holdings import Holdings


@final
@attrs.frozen(eq=False)
class DealFlows:
    """One deal in a chunk of scenarios.

    Attributes:
        given: What the waterfall was given.
        pool: Its pool's flows, with what it bought; `bought_losses` is the loss on each of `deal.buying.purchases`.
        tranches: By tranche name.
        losses: By node name: its loss, in currency, in each scenario.
        groups: By name, if the pool is one of loan groups.
    """

    deal: Deal
    given: WaterfallInput
    tranches: dict[str, TrancheFlows]
    losses: dict[str, FloatArray]
    groups: dict[str, PoolFlows]
    pool: PoolFlows
    bought_losses: tuple[FloatArray, ...]

    @property
    def journal(self) -> list[dict[str, Any]] | None:
        """The waterfall's rows, if they were asked for."""
        return self.given.journal

    @property
    def nodes(self) -> dict[str, PoolFlows | TrancheFlows]:
        """The flows by node name."""
        parts: dict[str, PoolFlows | TrancheFlows] = {"pool": self.pool, **self.tranches}
        return {self.deal.node(part): flows for part, flows in parts.items()}

    def columns(self, part: str) -> dict[str, FloatArray]:
        """The flows of a tranche, or of `"pool"`, by name. A dated deal's tranche also has its `coupon`."""
        if part == "pool":
            return attrs.asdict(self.pool, recurse=False)
        columns = attrs.asdict(self.tranches[part], recurse=False)
        if self.deal.payment_dates is not None:
            closing = columns.get("notional", columns["balance"])
            opening = np.vstack([np.full(closing.shape[1], self.deal.faces[part]), closing[:-1]])
            columns["coupon"] = np.multiply(opening, self.given.period_rates(part), out=opening)
        return columns

    @property
    def parts(self) -> dict[str, str]:
        """What `columns` takes, by node name."""
        return {self.deal.node(part): part for part in ("pool", *self.tranches)}


def walk(
    deals: Sequence[Deal],
    size: int,
    loan_flows: Callable[[LoanGroup], PoolFlows],
    fixings: Callable[[FloatArray], FloatArray | None] = lambda dates: None,
    journal: bool = False,
    vintages: Callable[[Deal], Vintages] | None = None,
    downgrades: Callable[[Deal, list[PoolFlows]], Downgrades] | None = None,
    watched: Collection[str] = (),
) -> Iterator[DealFlows]:
    """Run `deals`, which are in topological order. Only the deal at hand and its holders' sums are in memory.

    `loan_flows` gives a group's flows in its own periods, and `fixings` the random index between some dates, if any.
    A deal that buys needs `vintages`, and one with a haircut `downgrades`, which is given its loan groups' flows.
    The deals named in `watched` keep the readings of their tests.
    """
    holders: dict[str, list[tuple[Deal, Holding]]] = {deal.name: [] for deal in deals}
    for deal in deals:
        for holding in deal.pool.holdings:
            holders[holding.deal.name].append((deal, holding))
    held: dict[str, Holdings] = {}
    for deal in deals:
        stop_if_cancelled()
        index, holdings = fixings(deal.timetable.times), held.pop(deal.name, None) or Holdings(deal, size)
        groups, earnings, has_net_rate = {}, [], needs_net_rate(deal)
        for group in deal.loan_groups:
            own = loan_flows(group)
            groups[group.name] = collected(group, own, group.balance)
            earnings += [earning(group, own)] if has_net_rate else []
        nothing = no_flow((deal.timetable.periods, size))
        flows = {
            name: add_flows(nothing, *(getattr(own, name) for own in groups.values()))
            for name in attrs.fields_dict(PoolFlows)
        }
        pool_loss = holdings.loss + flows["loss"].sum(axis=0)
        pool = PoolFlows(**flows | {name: add_flows(flows[name], amounts) for name, amounts in holdings.flows.items()})
        net = net_rate(deal, pool, earnings + holdings.earning) if has_net_rate else None
        coupons, uncapped = coupon_rates(deal, pool, index, net)
        given = WaterfallInput(
            deal=deal.name,
            timetable=deal.timetable,
            pool_balance=deal.pool.balance,
            pool=pool,
            balances={tranche.name: balance for tranche, balance in zip(deal.tranches, deal.balances, strict=True)},
            coupons=coupons,
            uncapped=uncapped,
            terms={tranche.name: tranche for tranche in deal.tranches},
            history=deal.history,
            fixings=index,
            last_period=_last_period(deal, pool),
            notional=holdings.notional,
            buying=deal.buying,
            vintages=vintages(deal) if vintages and deal.buying else None,
            downgrades=downgrades(deal, list(groups.values())) if downgrades else None,
            journal=[] if journal else None,
            readings=[] if deal.name in watched else None,
        )
        with in_turn(size < SMALL_ARRAY):
            tranches, whole_pool, bought_losses = deal.waterfall.outcome(given)
            pool_loss = sum(bought_losses, start=pool_loss)
            losses = {deal.node("pool"): _without_dust(pool_loss, given.pool_balance, given.pool_balance)}
            for name, first in given.balances.items():
                losses[deal.node(name)] = tranche_loss(deal, tranches[name], first, given.pool_balance)
            for holder, holding in holders[deal.name]:
                if holder.name not in held:
                    held[holder.name] = Holdings(holder, size, needs_net_rate(holder))
                held[holder.name].add(holding, tranches[holding.tranche], losses[holding.node])
        if deal.buying and deal.pool.assets.groups:
            groups[PURCHASES] = PoolFlows(**{name: getattr(whole_pool, name) - getattr(pool, name) for name in flows})
        yield DealFlows(
            deal, given, tranches, losses, groups if deal.pool.assets.groups else {}, whole_pool, bought_losses
        )


def _last_period(deal: Deal, pool: PoolFlows) -> IntArray | None:
    """A deal ends with the last period in which its pool has a balance or pays, so that no coupon accrues after it."""
    dust, first = DUST * deal.pool.balance, 0
    if deal.waterfall.runs_to_maturity:
        first = int(np.searchsorted(deal.dates[1:], deal.scheduled_term - SAME_DATE))
    if first == len(pool.balance) - 1 or pool.balance[-2].min() > dust:
        return None
    active = pool.balance[first:-1] + pool.interest[first + 1 :] + pool.principal[first + 1 :] > dust
    return first + np.logical_or.accumulate(active[::-1]).sum(axis=0)


def tranche_loss(deal: Deal, tranche: TrancheFlows, first: float, pool_balance: float) -> FloatArray:
    """In each scenario, what is written off a tranche and not made good, up to its first balance."""
    written_off = tranche.loss.sum(axis=0)
    if not deal.waterfall.capitalizes and not is_no_flow(tranche.accreted):
        written_off -= tranche.accreted.sum(axis=0)
    return _without_dust(np.maximum(written_off, 0), first, pool_balance)


def _without_dust(loss: FloatArray, balance: float, pool_balance: float) -> FloatArray:
    dust = min(DUST * pool_balance, 1e-6 * balance)
    loss *= np.abs(loss) > dust
    np.putmask(loss, loss > balance - dust, balance)
    return loss
