"""Steps that bring in cash from outside the pool: interest on accounts, a swap or a cap, and a protection premium."""

import numbers
from typing import Any, final

import attrs
import numpy as np
from attrs.validators import optional

from structra.deals.loan import check_coupon
from structra.deals.priority.books import INTEREST
from structra.deals.priority.ledger import Ledger
from structra.deals.priority.outline import Outline
from structra.deals.priority.step import BuiltInStep, Tranches, as_tuple, check_tranches
from structra.deals.timetable import DAY_COUNT, Accrual, lower_case
from structra.errors import StructraError, show, suggest
from structra.market.day_counts import STANDARD
from structra.market.rates import Floating
from structra.validators import NAME, NON_NEGATIVE, POSITIVE


@final
@attrs.frozen(repr=False)
class AccountInterest(BuiltInStep):
    """Collect a period's interest on what the reserves held as it opened. It joins the cash of this step's list.

    Attributes:
        rate: A yearly rate, or a `Floating`.
        accounts: The reserves that earn it; by default all.
        day_count: As for a `Tranche`.
    """

    rate: float | Floating = attrs.field(validator=check_coupon)
    accounts: tuple[str, ...] | None = attrs.field(default=None, kw_only=True, converter=as_tuple)
    day_count: str = attrs.field(default=STANDARD, kw_only=True, converter=lower_case, validator=DAY_COUNT)

    @property
    def rates(self) -> tuple[float | Floating, ...]:
        return (self.rate,)

    def declare(self, outline: Outline) -> None:
        outline.accrues(Accrual(self.day_count))
        reserves = outline.accounts[2:]
        if not reserves or self.accounts == ():
            raise outline.refuse("has no reserve to earn on; the other accounts are emptied each period. Drop it.")
        for name in self.accounts or ():
            if name not in reserves:
                raise outline.refuse(f"names {show(name)}, which is no reserve. {suggest(name, reserves)}")
        outline.empty = False

    def apply(self, ledger: Ledger) -> None:
        earned = ledger.rate(self.rate) * ledger.years(self.day_count)
        for name in self.accounts or ledger.reserves:
            ledger.receive(f"interest on {name}", ledger.opening_cash(name) * earned)


def _as_notional(notional: Any) -> Any:
    if isinstance(notional, numbers.Real):
        return POSITIVE.check("Swap", "notional", notional)
    listed = as_tuple(notional) or ()
    if listed and all(isinstance(name, str) for name in listed):
        return listed
    amounts = NON_NEGATIVE.check_array("Swap", "notional", listed)
    if amounts.ndim != 1 or not amounts.any():
        raise StructraError(f'Swap: notional is {show(notional)}. Give "pool", tranches\' names, or amounts.')
    return tuple(map(float, listed))


@final
@attrs.frozen(repr=False)
class Swap(BuiltInStep):
    """Exchange two rates on a notional, while there is a pool.

    A net receipt joins the cash of this step's list. A net payment is made here, and what is unpaid is carried like a
    fee's arrears. Listed again, it pays what is still owed. The counterparty never fails, and there is no termination
    payment when the deal ends. A cap is a swap that pays nothing and receives `Floating(index, -strike)`.

    Attributes:
        name: The counterparty, as the ledger shows it.
        notional: The opening balance of `"pool"`, or of some tranches; one amount; or an amount for each period.
        pay: What the deal pays: a yearly rate, or a `Floating`.
        receive: What the deal receives: a yearly rate, or a `Floating`.
        pay_day_count: The day count of `pay`.
        receive_day_count: The day count of `receive`.
        source: The account to pay from.
    """

    name: str = attrs.field(validator=NAME)
    notional: Any = attrs.field(kw_only=True, converter=_as_notional)
    pay: float | Floating = attrs.field(default=0.0, kw_only=True, validator=check_coupon)
    receive: float | Floating = attrs.field(default=0.0, kw_only=True, validator=check_coupon)
    pay_day_count: str = attrs.field(default=STANDARD, kw_only=True, converter=lower_case, validator=DAY_COUNT)
    receive_day_count: str = attrs.field(default=STANDARD, kw_only=True, converter=lower_case, validator=DAY_COUNT)
    source: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    def __attrs_post_init__(self) -> None:
        if not self.pay and not self.receive:
            raise StructraError(f'Swap "{self.name}": pay and receive are both 0, so it does nothing. Give a rate.')

    @property
    def rates(self) -> tuple[float | Floating, ...]:
        return self.pay, self.receive

    def declare(self, outline: Outline) -> None:
        for day_count in (self.pay_day_count, self.receive_day_count):
            outline.accrues(Accrual(day_count))
        if self._follows_tranches:
            outline.tranches(self.notional)
        if self.pay:
            outline.draws(self.source)
        outline.charges(self.name, attrs.evolve(self, source=None))
        outline.empty = False

    def apply(self, ledger: Ledger) -> None:
        opening = ledger.pool.opening_balance
        notional: Any
        if self._follows_tranches:
            notional = sum(map(ledger.opening_balance, self.notional))
        elif isinstance(self.notional, float):
            notional = self.notional
        elif self.notional == ("pool",):
            notional = opening
        else:
            notional = self.notional[ledger.period - 1] if ledger.period <= len(self.notional) else 0.0
        received = ledger.rate(self.receive) * ledger.years(self.receive_day_count)
        net = (received - ledger.rate(self.pay) * ledger.years(self.pay_day_count)) * notional * (opening > ledger.dust)
        ledger.receive(self.name, np.maximum(net, 0))
        ledger.pay_fee(self.name, np.maximum(-net, 0), source=self.source)

    @property
    def _follows_tranches(self) -> bool:
        return isinstance(self.notional, tuple) and isinstance(self.notional[0], str) and self.notional != ("pool",)


@final
@attrs.frozen(repr=False)
class Premium(BuiltInStep):
    """Have a protection buyer pay tranches their interest, as in a synthetic risk transfer.

    None of the pool's cash is used. Follow it with `Residual(retained=True)`, which leaves the loans' interest with
    their owner.

    Attributes:
        tranches: Those that are paid; by default all.
    """

    tranches: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)

    def declare(self, outline: Outline) -> None:
        outline.payable.update((name, INTEREST) for name in outline.tranches(self.tranches))

    def apply(self, ledger: Ledger) -> None:
        for tranche in self.tranches or ledger.tranches:
            name = tranche if isinstance(tranche, str) else ledger.tranches[tranche]
            ledger.pay_interest(name, ledger.receive(f"premium for {name}", ledger.interest_due(name)))
