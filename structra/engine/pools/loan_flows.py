"""The one definition of the flows of a pool's loans: their schedule, less what defaults take out of it.

However the defaults come (as expected shares, as counts or as a list), they are first summed into `DefaultTotals`.
The rules of docs/deals.md are here, and in `schedules` for a loan that pays.
"""

from typing import Any, NamedTuple

import numpy as np

from structra.arrays import FloatArray
from structra.deals.flows import PoolFlows, add_flows, by_period, is_no_flow, no_flow, running_total
from structra.deals.groups import LoanGroup
from structra.engine.pools.schedules import PoolSchedule

# The share of a pool's balance below which a difference of its totals is rounding.
_ROUNDING = 1e-14
_NONE = no_flow((1, 1))


class DefaultTotals(NamedTuple):
    """Sums over the loans that default, as (periods, scenarios).

    Attributes:
        defaults: What the loans that default in the period owe as it opens.
        default_interest: Their interest for that period, if the waterfall counts it.
        loss: What they will lose.
        liquidated: What advances will leave of their balance.
        balance: The closing balance that all the loans defaulted so far would have had.
        interest: The interest that they would have paid, and `prepaid` their prepayments.
        advanced_balance: The closing balance, after advances, of those that await liquidation.
        advanced_interest: The interest advanced for them.
    """

    defaults: FloatArray = _NONE
    default_interest: FloatArray = _NONE
    loss: FloatArray = _NONE
    liquidated: FloatArray = _NONE
    balance: FloatArray = _NONE
    interest: FloatArray = _NONE
    prepaid: FloatArray = _NONE
    advanced_balance: FloatArray = _NONE
    advanced_interest: FloatArray = _NONE

    def plus(self, other: "DefaultTotals") -> "DefaultTotals":
        pairs = zip(self, other, strict=True)
        return DefaultTotals(*(new if old is _NONE else old if new is _NONE else old + new for old, new in pairs))


def loss_on_default(owed: Any, recovery: Any, liquidated: Any) -> Any:
    """1 − `recovery` of what was owed at default, but no more than advances have left. For numbers or arrays."""
    return np.minimum(owed * (1 - recovery), liquidated)


def pays_in_default_period(group: LoanGroup) -> bool:
    """Whether `default_interest` is collected. Advances replace it."""
    return group.interest_on_defaults and not group.pool.advances


def loan_flows(
    group: LoanGroup, schedule: PoolSchedule, gone: DefaultTotals, size: int, path_coupons: FloatArray | None = None
) -> PoolFlows:
    """The flows in `size` scenarios. `path_coupons` are net of servicing: (rate paths, periods, scenarios)."""
    shape, lag, advances = (len(schedule.interest), size), group.lag, group.pool.advances
    nothing = no_flow(shape)
    gone = DefaultTotals(*(nothing if total is _NONE else total for total in gone))

    def less(scheduled: FloatArray, taken: FloatArray) -> FloatArray:
        """The floor at 0 removes rounding dust, and servicing that the interest does not cover."""
        if is_no_flow(taken) and not scheduled.any():
            return nothing
        rest = scheduled - taken
        return np.maximum(rest, 0, out=rest)

    # Defaults come first. Only the survivors pay interest, and then prepay; the servicer may advance for the others.
    interest = add_flows(schedule.interest, gone.default_interest, gone.advanced_interest)
    if path_coupons is not None:
        interest = interest + np.einsum("cp,cps->ps", schedule.accruing, path_coupons)
    performing = less(schedule.balance[1:], gone.balance)

    # A defaulted loan stays in the pool for the lag, and is then liquidated.
    defaulted = np.maximum(gone.advanced_balance if advances else waiting(gone.defaults, lag), 0) if lag else nothing
    liquidated, loss = _delayed(gone.liquidated if advances else gone.defaults, lag), _delayed(gone.loss, lag)

    # Whatever else leaves the balance is principal: scheduled, prepaid or advanced.
    balance = add_flows(performing, defaulted)
    principal = by_period(balance, schedule.balance[0, 0])
    np.negative(np.add(principal, liquidated, out=principal), out=principal)
    np.putmask(principal, principal <= _ROUNDING * schedule.balance[0, 0], 0.0)
    return PoolFlows(
        interest=less(interest, gone.interest),
        principal=principal,
        prepayment=less(schedule.prepaid, gone.prepaid),
        defaults=gone.defaults,
        recovery=less(liquidated, loss),
        loss=loss,
        accreted=nothing,
        balance=balance,
        defaulted=defaulted,
    )


def waiting(flow: FloatArray, lag: int) -> FloatArray:
    """What has entered through `flow` and not yet left, `lag` periods later, at each period's end."""
    total = running_total(flow)
    total[..., lag:, :] -= total[..., : max(total.shape[-2] - lag, 0), :].copy()
    total[..., -1, :] = 0
    return total


def _delayed(flow: FloatArray, lag: int) -> FloatArray:
    """`flow`, `lag` periods later; what would fall after the last period falls in it."""
    if not lag:
        return flow
    on_time = max(len(flow) - lag, 0)
    delayed = np.zeros(flow.shape)
    delayed[lag:] = flow[:on_time]
    delayed[-1] += flow[on_time:].sum(axis=0)
    return delayed
