"""The conditions on which a trigger switches."""

from collections.abc import Mapping
from typing import Any, final

import attrs
import numpy as np
from attrs.validators import optional

from structra.arrays import BoolArray, FloatArray
from structra.deals.downgrades import HAIRCUT, CaaHaircut
from structra.deals.flows import DUST
from structra.deals.priority.books import PRINCIPAL
from structra.deals.priority.ledger import Ledger
from structra.deals.priority.outline import Outline
from structra.deals.priority.step import (
    BuiltInCondition,
    Condition,
    Tranches,
    as_tuple,
    by_time,
    check_conditions,
    check_conditions_if_any,
    check_tranche,
    check_tranches,
    down_to,
    share_in_force,
)
from structra.deals.priority.steps.coverage import RATIO, adjusted_par
from structra.errors import warn
from structra.validators import FRACTION, MOMENT, RATE, Moment, OneOf, Range, Whole, to_date

_MEASURED = OneOf(("after principal", "before principal", "opening"))
_MULTIPLE = Range(0, 20, "it must be a share, from 0 to 20: write 5% as 0.05.")


def _as_limit(share: Any) -> Any:
    return by_time("LossAbove or DefaultsAbove", "share", share) if isinstance(share, Mapping) else share


def _check_limit(instance: object, attribute: Any, value: Any) -> None:
    if not isinstance(value, dict):
        FRACTION(instance, attribute, value)


class _AboveLimit(BuiltInCondition):
    share: Any

    def declare(self, outline: Outline) -> None:
        for time in self.share if isinstance(self.share, dict) else ():
            outline.waits_for(time)

    def _is_above(self, ledger: Ledger, subject: str, amount: FloatArray) -> BoolArray:
        share = self.share
        if isinstance(share, dict):
            share = share_in_force(ledger, share, share[max(share)])
        above = amount > share * ledger.pool.first_balance + ledger.dust
        ledger.record_test(subject, amount, ledger.pool.first_balance, failed=above)
        return above


@final
@attrs.frozen(repr=False)
class LossAbove(_AboveLimit):
    """The pool's realised losses so far exceed a limit.

    Attributes:
        share: The limit, as a share of the pool's first balance. `{years: share}` or `{date: share}` gives a limit for
            the payments up to each time, and the last goes on for ever.
    """

    share: float | dict[Moment, float] = attrs.field(converter=_as_limit, validator=_check_limit, hash=False)

    def holds(self, ledger: Ledger) -> BoolArray:
        return self._is_above(ledger, "cumulative loss", ledger.pool.cumulative_loss)


@final
@attrs.frozen(repr=False)
class DefaultsAbove(_AboveLimit):
    """The pool's defaults so far exceed a limit.

    The write-downs of a tranche that the pool holds count as defaults, net of any reimbursement on the same date. A
    later reimbursement does not undo them.

    Attributes:
        share: The limit, as a share of the pool's first balance. It may change with time, as for `LossAbove`.
    """

    share: float | dict[Moment, float] = attrs.field(converter=_as_limit, validator=_check_limit, hash=False)

    def holds(self, ledger: Ledger) -> BoolArray:
        return self._is_above(ledger, "cumulative defaults", ledger.pool.cumulative_defaults)


@final
@attrs.frozen(repr=False)
class DelinquencyAbove(BuiltInCondition):
    """The loans that have defaulted and await liquidation exceed a limit. The pool needs a `recovery_lag`.

    Attributes:
        share: The limit, as a share of the pool's balance at the period's end.
        of: Tranches whose opening balance the limit is a share of instead.
    """

    share: float = attrs.field(validator=_MULTIPLE)
    of: Tranches = attrs.field(default=None, kw_only=True, converter=as_tuple, validator=check_tranches)

    def declare(self, outline: Outline) -> None:
        outline.tranches(self.of)
        if self.share >= 1 and self.of is None:
            raise outline.refuse(f"tests for more than {self.share:g} times the pool. Write 5% as 0.05.")
        if not any(group.lag for group in outline.deal.loan_groups):
            warn(
                f'Deal "{outline.deal.name}": {self!r} can never hold, as no loan awaits liquidation. '
                "Give the pool a recovery_lag."
            )

    def holds(self, ledger: Ledger) -> BoolArray:
        base = ledger.pool.balance if self.of is None else sum(map(ledger.opening_balance, self.of))
        above = ledger.pool.defaulted > self.share * base + ledger.dust
        ledger.record_test("awaiting liquidation", ledger.pool.defaulted, base, failed=above)
        return above


@final
@attrs.frozen(repr=False)
class ExcessSpreadBelow(BuiltInCondition):
    """The mean excess spread of the last few periods is below a limit.

    A period's excess spread is the pool's interest, less its losses, the tranches' coupons and the fees paid before
    this test, as a yearly rate on the pool's opening balance. What swaps, accounts and protection buyers have paid in
    by then counts as interest. Under another trigger, it counts only the periods in which it is tested.

    Attributes:
        rate: The limit, as a yearly rate.
        periods: How many to average. The condition does not hold before that many have passed.
    """

    rate: float = attrs.field(default=0.0, validator=RATE)
    periods: int = attrs.field(default=3, kw_only=True, validator=Whole(1, 120))

    def holds(self, ledger: Ledger) -> BoolArray:
        pool = ledger.pool
        income = pool.interest + ledger.received() - ledger.fees_paid()
        excess = income - pool.loss - sum(map(ledger.accrued, ledger.tranches))
        base = pool.opening_balance * ledger.accrual
        spreads = [np.divide(excess, base, out=np.zeros_like(base), where=pool.opening_balance > ledger.dust)]
        spreads += [ledger.recall(f"{self!r} {ago}", np.inf) for ago in range(self.periods - 1)]
        for ago, spread in enumerate(spreads[:-1]):
            ledger.remember(f"{self!r} {ago}", spread)
        mean: Any = sum(spreads) / self.periods
        below = mean < self.rate - DUST
        ledger.record_test("excess spread", mean, 1.0, failed=below)
        return below  # type: ignore[no-any-return]


@final
@attrs.frozen(repr=False)
class PoolBelow(BuiltInCondition):
    """The pool's balance at the period's end is below a limit.

    Attributes:
        share: The limit, as a share of the pool's first balance.
    """

    share: float = attrs.field(validator=FRACTION)

    def holds(self, ledger: Ledger) -> BoolArray:
        pool = ledger.pool
        below = pool.balance < self.share * pool.first_balance - ledger.dust
        ledger.record_test("pool factor", pool.balance, pool.first_balance, failed=below)
        return below


@final
@attrs.frozen(repr=False)
class CoverageBelow(BuiltInCondition):
    """An `OCTest` with these terms would fail.

    Attributes:
        tranche: The lowest that the test covers.
        ratio: The level to keep: 120% is 1.2.
        defaulted_value: The fraction of their balance at which loans that await liquidation count.
        haircut: A `CaaHaircut`, which counts an excess of Caa loans below par.
    """

    tranche: str | int = attrs.field(validator=check_tranche)
    ratio: float = attrs.field(validator=RATIO)
    defaulted_value: float = attrs.field(default=0.0, kw_only=True, validator=FRACTION)
    haircut: CaaHaircut | None = attrs.field(default=None, kw_only=True, validator=optional(HAIRCUT))

    def declare(self, outline: Outline) -> None:
        outline.tranches((self.tranche,))
        outline.follows_ratings(self.haircut)

    def holds(self, ledger: Ledger) -> BoolArray:
        covered = down_to(ledger.tranches, self.tranche)
        assets, debt = adjusted_par(ledger, self.defaulted_value, self.haircut), ledger.balance(*covered)
        below = debt - assets / self.ratio > ledger.dust
        ledger.record_test(covered[-1], assets, debt, failed=below)
        return below


@final
@attrs.frozen(repr=False)
class EnhancementBelow(BuiltInCondition):
    """The pool exceeds the tranches down to `tranche` by less than `share` of its own balance.

    It is the test of a step-down date, or of a junior class's lock-out. A reserve does not count.

    Attributes:
        tranche: The one whose credit enhancement is tested.
        share: The enhancement that it needs.
        measured: `"after principal"` compares the closing pool with what the tranches would owe if all the period's
            principal and recoveries went to them; `"before principal"`, with what they owed as the period opened; and
            `"opening"` compares both as it opened.
    """

    tranche: str | int = attrs.field(validator=check_tranche)
    share: float = attrs.field(validator=FRACTION)
    measured: str = attrs.field(default="after principal", kw_only=True, validator=_MEASURED)

    def declare(self, outline: Outline) -> None:
        outline.tranches((self.tranche,))

    def holds(self, ledger: Ledger) -> BoolArray:
        pool, covered = ledger.pool, down_to(ledger.tranches, self.tranche)
        base = pool.opening_balance if self.measured == "opening" else pool.balance
        debt: Any = sum(map(ledger.opening_balance, covered))
        if self.measured == "after principal":
            debt = np.maximum(debt - pool.scheduled_principal - pool.prepayment - pool.recovery, 0)
        below = base - debt < self.share * base - ledger.dust
        ledger.record_test(f"enhancement of {covered[-1]}", base - debt, base, failed=below)
        return below


@final
@attrs.frozen(repr=False)
class After(BuiltInCondition):
    """The payment date is later than a given time, as for a step-down date or the end of a lock-out.

    Attributes:
        years: The time, in years or as a date.
    """

    years: Moment = attrs.field(converter=to_date, validator=MOMENT)

    def declare(self, outline: Outline) -> None:
        outline.waits_for(self.years)

    def holds(self, ledger: Ledger) -> bool:
        return ledger.is_after(self.years)


@final
@attrs.frozen(repr=False)
class EventOfDefault(BuiltInCondition):
    """On the previous payment date, a tranche missed interest, or any tranche was left owing past its legal final.

    Attributes:
        tranches: Those whose missed interest counts; by default, only the most senior that still has a balance.
    """

    tranches: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)

    def declare(self, outline: Outline) -> None:
        outline.tranches(self.tranches)

    def holds(self, ledger: Ledger) -> BoolArray:
        unpaid, is_senior = np.zeros_like(ledger.cash()), np.full(len(ledger.cash()), True)
        for tranche in self.tranches or ledger.tranches:
            unpaid = unpaid + ledger.shortfall(tranche) * is_senior
            if self.tranches is None:
                is_senior = is_senior & (ledger.opening_balance(tranche) <= ledger.dust)
        for tranche in ledger.tranches:
            if (ledger.final_period(tranche) or np.inf) < ledger.period:
                unpaid = unpaid + ledger.opening_balance(tranche)
        ledger.record_test("event of default", unpaid, ledger.pool.first_balance, failed=unpaid > ledger.dust)
        return unpaid > ledger.dust


@final
@attrs.frozen(repr=False)
class FundsCover(BuiltInCondition):
    """The cash of this list, the principal account and the reserves could pay off some tranches, with their interest.

    Attributes:
        tranches: Those to pay off; by default all.
    """

    tranches: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)

    def declare(self, outline: Outline) -> None:
        outline.tranches(self.tranches)

    def holds(self, ledger: Ledger) -> BoolArray:
        tranches = self.tranches or ledger.tranches
        owed = ledger.balance(*tranches) + sum(map(ledger.interest_due, tranches))
        funds = sum(map(ledger.cash, dict.fromkeys((ledger.account, PRINCIPAL, *ledger.reserves))))
        return funds >= owed - ledger.dust


@final
@attrs.frozen(repr=False)
class AllOf(BuiltInCondition):
    """Several conditions hold at once. A trigger's own list needs only one of them to.

    Attributes:
        conditions: Every one of these must hold.
        unless: None of these may hold.
    """

    conditions: tuple[Condition, ...] = attrs.field(converter=as_tuple, validator=check_conditions)
    unless: tuple[Condition, ...] = attrs.field(
        default=(), kw_only=True, converter=as_tuple, validator=check_conditions_if_any
    )

    def declare(self, outline: Outline) -> None:
        outline.tests((*self.conditions, *self.unless))

    def holds(self, ledger: Ledger) -> BoolArray:
        answers = [np.asarray(condition.holds(ledger)) for condition in self.conditions]
        answers += [~np.asarray(condition.holds(ledger)) for condition in self.unless]
        return np.logical_and.reduce(np.broadcast_arrays(*answers))
