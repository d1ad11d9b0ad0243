"""The interface of waterfalls, and the write-down waterfall."""

import abc
import itertools
from typing import TYPE_CHECKING, final

import attrs
import numpy as np

from structra.deals.flows import TrancheFlows, WaterfallInput, add_flows, is_no_flow, no_flow, unissued
from structra.errors.exceptions import warn
from structra.errors.validators import FLAG, FloatArray

if TYPE_CHECKING:
    from structra.deals.deal import Deal

# Tranches that fall short of the pool by less than this share were probably rounded, not overcollateralised.
_SLIVER = 1e-3


class Waterfall(abc.ABC):
    """The rules that turn a pool's flows into its tranches'."""

    @property
    def interest_on_defaults(self) -> bool:
        """Whether a loan pays interest for the period in which it defaults."""
        return False

    @abc.abstractmethod
    def check(self, deal: "Deal") -> None:
        """Refuse a deal that these rules cannot serve. It runs when the deal is built."""

    @abc.abstractmethod
    def run(self, given: WaterfallInput) -> dict[str, TrancheFlows]:
        """Each tranche's flows, for all the scenarios of a chunk at once."""


@final
@attrs.frozen(kw_only=True)
class WriteDown(Waterfall):
    """Losses write tranches down from the bottom; principal retires them from the top. A deal's default waterfall.

    Each period, on opening balances, every tranche but the last is paid its coupon, and the pool's interest less
    those coupons is added to the last tranche's balance. If that excess spread is negative, it is written off like
    a loss. Where the tranches add up to less than the pool, the rest is an unlisted last tranche.

    Attributes:
        hold_recoveries: Keep recoveries, earning nothing, until maturity, instead of retiring tranches with them.
        excess_spread: If False, interest is outside the waterfall, as in a synthetic deal: every tranche is paid
            its coupon, and only losses write it down.
    """

    hold_recoveries: bool = attrs.field(default=False, validator=FLAG)
    excess_spread: bool = attrs.field(default=True, validator=FLAG)

    @property
    def interest_on_defaults(self) -> bool:
        return True

    def check(self, deal: "Deal") -> None:
        last, pool = deal.tranches[-1], deal.pool
        rest = unissued(pool.balance, deal.balances)
        if self.excess_spread and not last.coupon and 0 < rest < _SLIVER * pool.balance and _may_earn(deal):
            warn(
                f'Deal "{deal.name}": the tranches add up to {rest:,.6g} less than the pool, so that rest, and not '
                f'"{last.name}", takes all the excess spread. Enlarge "{last.name}", or list the rest as a tranche.'
            )
        if self.excess_spread and last.coupon and not rest:
            warn(
                f'Deal "{deal.name}": the last tranche, "{last.name}", takes the excess spread, so its coupon of '
                f"{last.coupon!r} is not paid. Leave the coupon out, or pay it through a Priority."
            )

    def run(self, given: WaterfallInput) -> dict[str, TrancheFlows]:
        pool, shape = given.pool, given.pool.balance.shape
        names, first = list(given.balances), list(given.balances.values())
        if rest := unissued(given.pool_balance, first):
            first.append(rest)
        paid = names[: len(first) - 1] if self.excess_spread else names
        accruals = np.diff(given.dates)[:, None]
        rates = {i: given.coupons[name] * accruals for i, name in enumerate(paid) if given.coupons[name].any()}
        income = add_flows(pool.interest, pool.accreted) if self.excess_spread else pool.accreted
        charges = pool.loss
        if charges.min() < 0:  # Collateral worth more than the debt is a gain, and goes the way of excess spread.
            income, charges = income + np.maximum(-charges, 0), np.maximum(charges, 0)
        has_spread = not is_no_flow(income) or bool(rates and self.excess_spread)
        collected = pool.principal if self.hold_recoveries else add_flows(pool.principal, pool.recovery)

        balance = np.empty((shape[0] + 1, len(first), shape[1]))
        balance[0] = np.array(first)[:, None]
        loss, principal = np.zeros((2, shape[0], len(first), shape[1]))
        interest = {i: np.empty(shape) for i in rates}
        accreted = np.empty(shape) if has_spread else no_flow(shape)
        top_down, bottom_up = range(len(first)), range(len(first))[::-1]
        for period, (opening, closing) in enumerate(itertools.pairwise(balance)):
            closing[:] = opening
            excess, charge = income[period], charges[period]
            for i, rate in rates.items():
                coupon = np.multiply(opening[i], rate[period], out=interest[i][period])
                excess = excess - coupon if self.excess_spread else excess
            if has_spread:
                gain = np.maximum(excess, 0.0, out=accreted[period])
                closing[-1] += gain
                charge = charge + (gain - excess)
            _take_in_turn(charge, bottom_up, closing, loss[period])
            if period < shape[0] - 1:
                _take_in_turn(collected[period], top_down, closing, principal[period])
            else:
                principal[period], closing[:] = closing, 0.0

        flows = {
            name: TrancheFlows(
                interest=interest.get(i, no_flow(shape)),
                principal=principal[:, i],
                accreted=accreted if i == len(first) - 1 else no_flow(shape),
                loss=loss[:, i],
                shortfall=no_flow(shape),
                balance=balance[1:, i],
            )
            for i, name in enumerate(names)
        }
        if given.journal is not None:
            given.journal.extend(_journal(flows))
        return flows


def _may_earn(deal: "Deal") -> bool:
    loans, held = deal.pool.loans, (item.deal.tranches[item.deal.position(item.tranche)] for item in deal.pool.holdings)
    return bool(loans.coupon.any() or loans.floating.given.any() or any(tranche.coupon for tranche in held))


def _take_in_turn(amount: FloatArray, order: range, balances: FloatArray, taken: FloatArray) -> None:
    """Take `amount` from the rows of `balances` in this order, and note in `taken` what each gave."""
    for i in order:
        balance = balances[i]
        part = np.minimum(amount, balance, out=taken[i])
        balance -= part
        if i == order[-1] or not np.count_nonzero(amount > part):
            return
        amount = amount - part


def _journal(flows: dict[str, TrancheFlows]) -> list[dict[str, object]]:
    kinds = {"interest": "interest", "accreted": "capitalized", "loss": "write-down", "principal": "principal"}
    return [
        {
            "period": period + 1,
            "step": "WriteDown",
            "kind": kind,
            "source": "pool" if field == kind else None,
            "payee": name,
            "amount": float(amount),
        }
        for period in range(len(next(iter(flows.values())).balance))
        for field, kind in kinds.items()
        for name, tranche in flows.items()
        if (amount := getattr(tranche, field)[period, 0]) > 0
    ]
