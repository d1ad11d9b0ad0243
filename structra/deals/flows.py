"""Cash flows as arrays of shape (periods, scenarios): what a waterfall is given, and what it returns."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, final

import attrs
import numpy as np

from structra.arrays import FloatArray, IntArray
from structra.deals.downgrades import Downgrades
from structra.deals.purchases import Buying, Vintages
from structra.deals.timetable import Accrual, Timetable
from structra.deals.tranche import Tranche

# A loss below this share of the pool's balance is rounding, not a loss.
DUST = 1e-11


def unissued(pool_balance: float, balances: Iterable[float]) -> float:
    """By how much the tranches' balances add up to less than the pool's; 0 if that is rounding."""
    rest = pool_balance - sum(balances)
    return rest if rest > DUST * pool_balance else 0.0


@functools.lru_cache(maxsize=64)
def no_flow(shape: tuple[int, ...]) -> FloatArray:
    """Read-only zeros that take no memory."""
    return np.broadcast_to(0.0, shape)


def is_no_flow(flow: FloatArray) -> bool:
    """Whether `flow` came from `no_flow`, so that work on it can be skipped."""
    return not any(flow.strides) and flow.item(0) == 0


def running_total(flow: FloatArray) -> FloatArray:
    """The cumulative sum over periods, the last axis but one."""
    if flow.shape[-1] < 64:
        return np.cumsum(flow, axis=-2)
    total = np.array(flow, dtype=float, order="C")
    for period in range(1, flow.shape[-2]):  # Several times faster than cumsum along a strided axis.
        total[..., period, :] += total[..., period - 1, :]
    return total


def by_period(total: FloatArray, start: float = 0.0) -> FloatArray:
    """The inverse of `running_total`, for a total that began at `start`."""
    flow = np.empty(total.shape)
    flow[0] = total[0] - start
    np.subtract(total[1:], total[:-1], out=flow[1:])
    return flow


def add_flows(*flows: FloatArray) -> FloatArray:
    """The sum, which may be one of the arguments itself: do not write to it."""
    real = [flow for flow in flows if not is_no_flow(flow)] or [flows[0]]
    return sum(real[1:], start=real[0])


@attrs.frozen(kw_only=True, eq=False)
class PoolFlows:
    """A pool's flows in each period. Treat the arrays as read-only.

    balance = the opening balance + accreted − principal − recovery − loss, and it ends at 0.

    Attributes:
        interest: Collected, net of servicing.
        principal: Collected, other than recoveries: scheduled, prepaid and advanced.
        prepayment: The part of `principal` that was prepaid.
        defaults: The balance of the loans that defaulted in the period, and what was written off the tranches held.
        recovery: Collected on the loans liquidated in the period.
        loss: Realised on them, and written off the tranches held. It is negative where a tranche held is reimbursed,
            or collateral exceeds the debt.
        accreted: Interest that the tranches held added to their balances instead of paying.
        balance: At the period's end, `defaulted` included.
        defaulted: The closing balance of the loans that have defaulted and await liquidation.
    """

    interest: FloatArray
    principal: FloatArray
    prepayment: FloatArray
    defaults: FloatArray
    recovery: FloatArray
    loss: FloatArray
    accreted: FloatArray
    balance: FloatArray
    defaulted: FloatArray


@final
@attrs.frozen(kw_only=True, eq=False)
class BuyingPoolFlows(PoolFlows):
    """The flows of a pool that buys. The par `purchased` at a period's end adds to its balance, for the cash `cost`."""

    purchased: FloatArray
    cost: FloatArray


def side_by_side(parts: Sequence[PoolFlows]) -> PoolFlows:
    """One pool's flows in all these parts' scenarios."""
    if len(parts) == 1:
        return parts[0]
    nothing = no_flow((len(parts[0].balance), sum(part.balance.shape[1] for part in parts)))
    fields = {name: [getattr(part, name) for part in parts] for name in attrs.fields_dict(PoolFlows)}
    return PoolFlows(
        **{name: nothing if all(map(is_no_flow, flows)) else np.hstack(flows) for name, flows in fields.items()}
    )


@attrs.frozen(kw_only=True, eq=False)
class TrancheFlows:
    """A tranche's flows in each period.

    balance = the opening balance + accreted − principal − loss, and it ends at 0.

    Attributes:
        interest: Cash paid that is not principal, residual payments included.
        principal: Cash that repays the balance.
        accreted: Added to the balance: capitalised interest, or excess spread.
        loss: Written off the balance, less what is written back; what is unpaid at maturity is written off then.
        shortfall: Interest that is due and unpaid at the period's end.
        balance: At the period's end.
    """

    interest: FloatArray
    principal: FloatArray
    accreted: FloatArray
    loss: FloatArray
    shortfall: FloatArray
    balance: FloatArray


@final
@attrs.frozen(kw_only=True, eq=False)
class StripFlows(TrancheFlows):
    """An interest-only strip's flows. It has no balance; `notional` is what it earns on, at the period's end."""

    notional: FloatArray


class Outcome(NamedTuple):
    """What a waterfall gives: the tranches' flows, the pool's with what it bought, and each purchase's whole loss."""

    tranches: dict[str, TrancheFlows]
    pool: PoolFlows
    bought_losses: tuple[FloatArray, ...] = ()


class Reading(NamedTuple):
    """One test in one period: the step that made it, its ratio, where it failed, and where it was made at all."""

    period: int
    step: Any
    subject: str
    ratio: Any
    failed: Any
    made: Any = True


class History(NamedTuple):
    """The pool's balance when the deal began, and its losses and defaults from then until today."""

    original_pool: float
    losses: float = 0.0
    defaults: float = 0.0


@final
@attrs.frozen(kw_only=True, eq=False)
class WaterfallInput:
    """All that a waterfall needs for a chunk of scenarios.

    Attributes:
        deal: The deal's name, for messages.
        timetable: Its payment dates.
        pool_balance: The pool's first balance.
        pool: The flows of what it holds today.
        balances: Each tranche's first balance, senior first. They may add up to less than the pool's.
        coupons: Each tranche's yearly rate in each period: (periods, 1), or (periods, scenarios) on rate paths.
        uncapped: The same before the cap, for the tranches that have one.
        terms: The tranches themselves. One that is left out has only its balance and coupon.
        fixings: The random index in each period and scenario, if there is one.
        last_period: (scenarios,) the row in which the deal ends, where it may end before its last date because its
            pool has nothing more to pay; otherwise None.
        notional: For a waterfall that `follows_notional`, where holdings capitalise interest: the pool's loss to date
            and its notional not yet repaid, (2, periods, scenarios), less what its flows alone would make of them.
        buying: What the deal may buy; None in the trial run that finds out. `vintages` gives its flows.
        downgrades: The share of its loans that is rated Caa, for a step that asks.
        journal: If not None, there is one scenario, and the waterfall appends a row here for everything it does,
            with the keys `period` (from 1), `step`, `kind`, `source`, `payee`, `amount` and, for a test, `ratio`,
            `passed` and the step itself as `by`.
        readings: If not None, the waterfall appends each test here, for all the scenarios.
    """

    deal: str
    timetable: Timetable
    pool_balance: float
    pool: PoolFlows
    balances: dict[str, float]
    coupons: dict[str, FloatArray]
    uncapped: dict[str, FloatArray] = attrs.Factory(dict)
    terms: Mapping[str, Tranche] = attrs.Factory(dict)
    history: History = attrs.Factory(lambda self: History(self.pool_balance), takes_self=True)
    fixings: FloatArray | None = None
    last_period: IntArray | None = None
    notional: FloatArray | None = None
    buying: Buying | None = None
    vintages: Vintages | None = None
    downgrades: Downgrades | None = None
    journal: list[dict[str, Any]] | None = None
    readings: list[Reading] | None = None

    def period_rates(self, tranche: str, *, capped: bool = True) -> FloatArray:
        """A tranche's coupon times each period's length, by its day count."""
        accrual = self.terms[tranche].accrual if tranche in self.terms else Accrual()
        return (self.coupons if capped else self.uncapped)[tranche] * self.timetable.accruals(accrual)[:, None]
