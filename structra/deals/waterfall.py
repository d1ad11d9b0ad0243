"""The interface of waterfalls, and the write-down waterfall."""

import abc
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, final

import attrs
import numpy as np

from structra.arrays import FloatArray, largest
from structra.deals.flows import (
    DUST,
    Outcome,
    PoolFlows,
    TrancheFlows,
    WaterfallInput,
    add_flows,
    by_period,
    is_no_flow,
    no_flow,
    running_total,
    unissued,
)
from structra.deals.purchases import Buying
from structra.errors import StructraError, warn
from structra.market.rates import Floating
from structra.validators import FLAG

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

    @property
    def capitalizes(self) -> bool:
        """Whether what a tranche accretes is owed to it. If not, it is excess spread, which makes losses good."""
        return True

    @property
    def follows_notional(self) -> bool:
        """Whether the tranches are slices of the pool's notional, whatever its cash does."""
        return False

    @property
    def runs_to_maturity(self) -> bool:
        """Whether the deal goes on to its scheduled end once its pool has nothing more to pay."""
        return False

    @property
    def floatings(self) -> tuple[Floating, ...]:
        """The floating rates that it pays or earns, other than the tranches' coupons."""
        return ()

    def without_calls(self) -> "Waterfall":
        """The same rules, run to maturity."""
        return self

    @property
    def reinvestments(self) -> tuple[Any, ...]:
        """Its `Reinvest` steps, for which the deal must run on."""
        return ()

    @abc.abstractmethod
    def check(self, deal: "Deal") -> Buying | None:
        """Refuse a deal that these rules cannot serve, and say what they buy. It runs when the deal is built."""

    def outcome(self, given: WaterfallInput) -> Outcome:
        """`run`, and what became of the pool."""
        return Outcome(self.run(given), given.pool)

    @abc.abstractmethod
    def run(self, given: WaterfallInput) -> dict[str, TrancheFlows]:
        """Each tranche's flows, for all the scenarios of a chunk at once."""


@final
@attrs.frozen(kw_only=True)
class WriteDown(Waterfall):
    """Losses write tranches down from the bottom; principal retires them from the top. A deal's default waterfall.

    Each period, on opening balances, every tranche but the last is paid its coupon. The excess spread, which is the
    pool's interest less those coupons, is added to the last tranche's balance and not paid in cash. Negative excess
    spread is written off like a loss. Whatever the pool gets back of earlier losses, as when a tranche that it holds is
    reimbursed, reverses write-downs from the top.

    Coupons are paid even where that costs principal, but only with cash that the deal has collected: first what it has
    kept, and then the period's principal. The rest is carried as `shortfall`, without interest, and is paid from the
    next cash.

    Where the tranches add up to less than the pool, the rest is an unlisted last tranche. A rest under 0.1% of the pool
    is likely to be rounding, so it draws a warning where it would take the spread from a last tranche without a coupon.

    Attributes:
        hold_recoveries: Keep recoveries, earning nothing, until maturity, instead of retiring tranches with them.
            Without coupons, the losses are the same either way.
        excess_spread: If False, interest is outside the waterfall, as in a synthetic deal: the buyer of protection pays
            every tranche its coupon, and each loses its slice of the pool's loss. Gains on collateral beyond all losses
            go to the last tranche at the end.
    """

    hold_recoveries: bool = attrs.field(default=False, validator=FLAG)
    excess_spread: bool = attrs.field(default=True, validator=FLAG)

    @property
    def interest_on_defaults(self) -> bool:
        return True

    @property
    def capitalizes(self) -> bool:
        return not self.excess_spread

    @property
    def follows_notional(self) -> bool:
        return not self.excess_spread

    @property
    def runs_to_maturity(self) -> bool:
        return True

    def check(self, deal: "Deal") -> None:
        for tranche in deal.tranches:
            for term in ("notional", "interest_on_shortfall"):
                if getattr(tranche, term):
                    raise StructraError(
                        f'Deal "{deal.name}": tranche "{tranche.name}" has {term}, which the write-down waterfall '
                        "cannot honour. Give the deal a Priority, such as Priority.sequential()."
                    )
        last, pool = deal.tranches[-1], deal.pool
        rest = unissued(pool.balance, deal.balances)
        if self.excess_spread and not last.earns and 0 < rest < _SLIVER * pool.balance and _may_earn(deal):
            warn(
                f'Deal "{deal.name}": the tranches add up to {rest:,.6g} less than the pool, so that rest, and not '
                f'"{last.name}", takes all the excess spread. Enlarge "{last.name}", or list the rest as a tranche.'
            )
        if self.excess_spread and last.earns and not rest:
            warn(
                f'Deal "{deal.name}": the last tranche, "{last.name}", takes the excess spread, so its coupon of '
                f"{last.coupon!r} is not paid. Leave the coupon out, or pay it through a Priority."
            )

    def run(self, given: WaterfallInput) -> dict[str, TrancheFlows]:
        first = list(given.balances.values())
        if rest := unissued(given.pool_balance, first):
            first.append(rest)
        earning = list(given.coupons)[: len(first) - self.excess_spread]
        rates = {i: given.period_rates(name) for i, name in enumerate(earning) if given.coupons[name].any()}
        tranches = (self._with_spread if self.excess_spread else self._slices)(given, first, rates)
        flows = dict(zip(given.balances, tranches, strict=False))
        if given.journal is not None:
            given.journal.extend(_journal(flows, DUST * given.pool_balance))
        return flows

    def _retiring(self, pool: PoolFlows) -> FloatArray:
        return pool.principal if self.hold_recoveries else add_flows(pool.principal, pool.recovery)

    def _slices(
        self, given: WaterfallInput, first: list[float], rates: dict[int, FloatArray]
    ) -> Iterator[TrancheFlows]:
        """Each tranche is what lies between its ends, above the loss to date and below the notional not yet repaid."""
        lost, unpaid = running_total(given.pool.loss), given.pool_balance - running_total(self._retiring(given.pool))
        if given.notional is not None:
            lost, unpaid = lost + given.notional[0], unpaid + given.notional[1]
        nothing, rows = no_flow(lost.shape), np.arange(len(lost))[:, None]
        last_period = rows[-1] if given.last_period is None else given.last_period
        np.copyto(unpaid, lost, where=(rows >= last_period) | (unpaid < lost))
        for i, balance in enumerate(first):
            attachment = sum(first[i + 1 :])
            written_off, ceiling = (np.clip(edge - attachment, 0, balance) for edge in (lost, unpaid))
            closing, principal, interest = ceiling - written_off, by_period(-ceiling, -balance), nothing
            if i in rates:
                interest = np.vstack([np.full(closing.shape[1], balance), closing[:-1]]) * rates[i]
            if not attachment and lost[-1].min() < 0:  # Collateral brought more than all the losses.
                interest = interest + (rows == last_period) * np.maximum(-lost[-1], 0)
            yield TrancheFlows(
                interest=interest,
                principal=np.maximum(principal, 0),
                accreted=nothing if given.notional is None else np.maximum(-principal, 0),
                loss=by_period(written_off),
                shortfall=nothing,
                balance=closing,
            )

    def _with_spread(
        self, given: WaterfallInput, first: list[float], rates: dict[int, FloatArray]
    ) -> Iterator[TrancheFlows]:
        pool, (periods, size) = given.pool, given.pool.balance.shape
        nothing, retiring, income = (
            no_flow((periods, size)),
            self._retiring(pool),
            add_flows(pool.interest, pool.accreted),
        )
        writes_up = pool.loss.min() < 0
        has_spread = bool(rates) or writes_up or not is_no_flow(income)
        balance = np.empty((periods + 1, len(first), size))
        balance[0] = np.array(first)[:, None]
        loss, principal = np.zeros((2, periods, len(first), size))
        accreted = np.empty((periods, size)) if has_spread else nothing
        coupons = _Coupons(rates, add_flows(pool.interest, pool.recovery) if self.hold_recoveries else pool.interest)
        # What could not be charged, because no balance was left, is owed against the coupons in arrears.
        written_down, uncharged = np.zeros((len(first), size)), np.zeros(size)
        top_down, bottom_up = range(len(first)), range(len(first))[::-1]
        for period, (opening, closing) in enumerate(itertools.pairwise(balance)):
            closing[:] = opening
            excess, charge, cash = income[period], pool.loss[period], retiring[period]
            if rates:
                due, cash = coupons.pay(period, opening, cash)
                excess, charge = excess - due, charge + uncharged
            if has_spread:
                gain = np.maximum(excess, 0.0, out=accreted[period])
                charge = charge + (gain - excess)
                if writes_up:
                    written_up = np.zeros_like(closing)
                    gain += _take_in_turn(np.maximum(-charge, 0), top_down, written_down, written_up)
                    closing += written_up
                    charge = np.maximum(charge, 0)
                closing[-1] += gain
            uncharged = _take_in_turn(charge, bottom_up, closing, loss[period])
            if writes_up:
                written_down += loss[period]
                loss[period] -= written_up
            if period == periods - 1:
                principal[period], closing[:] = closing, 0.0
            elif given.last_period is None:
                _take_in_turn(cash, top_down, closing, principal[period])
            else:
                _take_in_turn(np.where(given.last_period <= period, np.inf, cash), top_down, closing, principal[period])
        for i in top_down:
            yield TrancheFlows(
                interest=coupons.paid.get(i, nothing),
                principal=principal[:, i],
                accreted=accreted if i == len(first) - 1 else nothing,
                loss=loss[:, i],
                shortfall=coupons.arrears.get(i, nothing),
                balance=balance[1:, i],
            )


class _Coupons:
    """Pays coupons from the top: out of the cash that the deal keeps until it ends, and then out of principal."""

    def __init__(self, rates: dict[int, FloatArray], kept: FloatArray) -> None:
        self.rates, self.kept, self.held = rates, kept, np.zeros(kept.shape[1])
        self.paid = {i: np.empty(kept.shape) for i in rates}
        self.arrears: dict[int, FloatArray] = {}

    def pay(self, period: int, balances: FloatArray, principal: FloatArray) -> tuple[Any, FloatArray]:
        """The coupons that fall due in this period, and what is left of `principal` once they are paid."""
        cash, total = self.held + self.kept[period] + principal, 0.0
        for i, rate in self.rates.items():
            owed = balances[i] * rate[period]
            total = total + owed
            if i in self.arrears:
                owed += self.arrears[i][period - 1]
            paid = np.minimum(owed, cash, out=self.paid[i][period])
            cash -= paid
            if (unpaid := owed - paid).any():
                if i not in self.arrears:
                    self.arrears[i] = np.zeros(self.kept.shape)
                self.arrears[i][period] = unpaid
        left = np.minimum(principal, cash)
        self.held = cash - left
        return total, left


def _may_earn(deal: "Deal") -> bool:
    loans, held = deal.pool.loans, (item.deal.tranches[item.deal.position(item.tranche)] for item in deal.pool.holdings)
    return bool(loans.coupon.any() or loans.floating.given.any() or any(tranche.earns for tranche in held))


def _take_in_turn(amount: FloatArray, order: range, balances: FloatArray, taken: FloatArray) -> FloatArray:
    """Take `amount` from the rows of `balances` in this order, note in `taken` what each gave, and return the rest."""
    for i in order:
        balance = balances[i]
        part = np.minimum(amount, balance, out=taken[i])
        balance -= part
        amount = amount - part
        if not largest(amount) > 0:
            break
    return amount


def _journal(flows: dict[str, TrancheFlows], dust: float) -> list[dict[str, object]]:
    kinds = (
        ("interest", "interest", 1),
        ("capitalized", "accreted", 1),
        ("write-up", "loss", -1),
        ("write-down", "loss", 1),
        ("principal", "principal", 1),
    )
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
        for kind, field, sign in kinds
        for name, tranche in flows.items()
        if (amount := sign * getattr(tranche, field)[period, 0]) > dust
    ]
