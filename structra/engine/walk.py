"""The walk through the graph: pool flows, then the waterfall, then on to the pools that hold the tranches."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, final

import attrs
import numpy as np

from structra.deals.deal import Deal
from structra.deals.flows import DUST, PoolFlows, TrancheFlows, WaterfallInput, add_flows, is_no_flow, no_flow
from structra.deals.loan import SAME_DATE
from structra.deals.tranche import Holding
from structra.engine.execution import stop_if_cancelled
from structra.engine.schedules import follows_paths
from structra.errors.validators import FloatArray
from structra.market.rates import Floating, forward_coupons


@final
@attrs.frozen(eq=False)
class DealFlows:
    """One deal in a chunk of scenarios.

    Attributes:
        tranches: By tranche name.
        losses: By node name: the principal that it never gets back, in currency, in each scenario.
        journal: The waterfall's rows, if they were asked for.
    """

    deal: Deal
    pool: PoolFlows
    tranches: dict[str, TrancheFlows]
    losses: dict[str, FloatArray]
    journal: list[dict[str, Any]] | None

    @property
    def nodes(self) -> dict[str, PoolFlows | TrancheFlows]:
        """The flows by node name."""
        parts: dict[str, PoolFlows | TrancheFlows] = {"pool": self.pool, **self.tranches}
        return {self.deal.node(part): flows for part, flows in parts.items()}


def walk(
    deals: Sequence[Deal],
    size: int,
    loan_flows: Callable[[Deal], PoolFlows],
    fixings: Callable[[Deal], FloatArray | None] = lambda deal: None,
    journal: bool = False,
) -> Iterator[DealFlows]:
    """Run `deals`, which are in topological order. Only the deal at hand and its holders' sums are in memory.

    `loan_flows` gives the flows of a deal's loans, and `fixings` the random index in each of its periods, if any.
    """
    holders: dict[str, list[tuple[Deal, Holding]]] = {deal.name: [] for deal in deals}
    for deal in deals:
        for holding in deal.pool.holdings:
            holders[holding.deal.name].append((deal, holding))
    held: dict[str, dict[str, FloatArray]] = {}
    for deal in deals:
        stop_if_cancelled()
        dates, index, from_holdings = deal.dates, fixings(deal), held.pop(deal.name, {})
        pool_loss, fields = from_holdings.pop("never_repaid", np.zeros(size)), attrs.fields_dict(PoolFlows)
        flows = dict.fromkeys(fields, no_flow((len(dates) - 1, size)))
        if len(deal.pool.loans):
            flows = attrs.asdict(loan_flows(deal), recurse=False)
            pool_loss += flows["loss"].sum(axis=0)
        flows |= {name: add_flows(flows[name], amounts) for name, amounts in from_holdings.items()}
        given = WaterfallInput(
            deal=deal.name,
            dates=dates,
            pool_balance=deal.pool.balance,
            pool=PoolFlows(**flows),
            balances={tranche.name: balance for tranche, balance in zip(deal.tranches, deal.balances, strict=True)},
            coupons={tranche.name: coupon_rates(tranche.coupon, dates, index) for tranche in deal.tranches},
            journal=[] if journal else None,
        )
        tranches = deal.waterfall.run(given)
        losses = {deal.node("pool"): _without_dust(pool_loss, given.pool_balance, given.pool_balance)}
        for name, first in given.balances.items():
            losses[deal.node(name)] = never_repaid(tranches[name], first, given.pool_balance)
        for holder, holding in holders[deal.name]:
            sums = held.setdefault(holder.name, {})
            _collect(sums, holder, holding, tranches[holding.tranche])
            sums["never_repaid"] = sums.get("never_repaid", 0.0) + holding.fraction * losses[holding.node]
        yield DealFlows(deal, given.pool, tranches, losses, given.journal)


def coupon_rates(coupon: float | Floating, dates: FloatArray, fixings: FloatArray | None) -> FloatArray:
    if fixings is not None and isinstance(coupon, Floating) and follows_paths(coupon):
        return coupon.rates(fixings)
    return forward_coupons(coupon, dates)[:, None]


def never_repaid(tranche: TrancheFlows, first: float, pool_balance: float) -> FloatArray:
    """In each scenario, the part of a tranche's first balance that it does not get back as principal."""
    # Where nothing was added to the balance, what was written off is the same amount without the cancellation.
    unpaid = tranche.loss.sum(axis=0) if is_no_flow(tranche.accreted) else first - tranche.principal.sum(axis=0)
    return _without_dust(np.maximum(unpaid, 0), first, pool_balance)


def _without_dust(loss: FloatArray, balance: float, pool_balance: float) -> FloatArray:
    dust = min(DUST * pool_balance, 1e-6 * balance)
    loss *= np.abs(loss) > dust
    np.putmask(loss, loss > balance - dust, balance)
    return loss


def _collect(sums: dict[str, FloatArray], holder: Deal, holding: Holding, flows: TrancheFlows) -> None:
    """Add a holding's flows to its holder's, each in the holder's period in which it is paid."""
    paid_at, dates = holding.deal.dates[1:], holder.dates[1:]
    periods = np.searchsorted(dates, paid_at - SAME_DATE)
    in_step = np.array_equal(periods, np.arange(len(periods)))
    for name in ("interest", "principal", "loss", "accreted", "balance"):
        amounts = getattr(flows, name)
        if is_no_flow(amounts):
            continue
        if name not in sums:
            sums[name] = np.zeros((len(dates), amounts.shape[1]))
        amounts = amounts if holding.fraction == 1 else holding.fraction * amounts
        if in_step:
            sums[name][: len(amounts)] += amounts
        elif name == "balance":
            payments_made = np.searchsorted(paid_at, dates + SAME_DATE)
            sums[name] += np.vstack([np.full(amounts.shape[1], holding.balance), amounts])[payments_made]
        else:
            for period, amount in zip(periods, amounts, strict=True):
                sums[name][period] += amount
