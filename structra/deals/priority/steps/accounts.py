"""Steps that fill accounts: a reserve, a transfer, and the sale of the pool."""

from typing import Any, final

import attrs
import numpy as np
from attrs.validators import optional

from structra.deals.priority.books import INTEREST, PRINCIPAL
from structra.deals.priority.ledger import Ledger
from structra.deals.priority.outline import Outline
from structra.deals.priority.step import BuiltInStep, Tranches, as_tuple, check_tranches
from structra.errors import StructraError
from structra.validators import FLAG, FRACTION, MOMENT, NAME, SHARE, Moment, Range, to_date

_PRICE = Range(0, 2, "it must be a fraction of par, from 0 to 2: write par as 1.0.")


def check_reserve_name(owner: str, name: str) -> None:
    if NAME.check(owner, "a reserve's name", name) in (INTEREST, PRINCIPAL):
        raise StructraError(f'{owner}: a reserve is named "{name}", like the deal\'s own account. Choose another name.')


@final
@attrs.frozen(repr=False)
class Reserve(BuiltInStep):
    """Fill a reserve account to its target, and release anything above it to the steps that follow.

    The target is the larger of `share` and `current_share`. Other steps draw on the account with `source=name`. Once no
    pool is left, it joins the principal account. To fund it at closing, list it in the `Priority`'s `reserves`.

    Attributes:
        share: The target as a share of the pool's first balance. With a `current_share`, it is the floor.
        current_share: The target as a share of the pool's balance at the period's start.
        name: The account's name.
        cap: The highest target, as a share of the pool's first balance.
        at_end: Take `current_share` of the pool's balance at the period's end instead.
        up_to: Tranches whose balance, as it stands at this step, the target never exceeds.
    """

    share: float = attrs.field(default=0.0, validator=FRACTION)
    current_share: float = attrs.field(default=0.0, kw_only=True, validator=FRACTION)
    name: str = attrs.field(default="reserve", kw_only=True)
    cap: float | None = attrs.field(default=None, kw_only=True, validator=optional(FRACTION))
    at_end: bool = attrs.field(default=False, kw_only=True, validator=FLAG)
    up_to: Tranches = attrs.field(default=None, kw_only=True, converter=as_tuple, validator=check_tranches)

    def __attrs_post_init__(self) -> None:
        check_reserve_name("Reserve", self.name)
        if self.cap is not None and self.cap < self.share:
            raise StructraError(f"Reserve: cap is {self.cap:g}, below its share of {self.share:g}. Raise the cap.")

    def declare(self, outline: Outline) -> None:
        outline.tranches(self.up_to)
        outline.draws()

    def apply(self, ledger: Ledger) -> None:
        pool = ledger.pool
        target: Any = self.share * pool.first_balance
        if self.current_share:
            target = np.maximum(target, self.current_share * (pool.balance if self.at_end else pool.opening_balance))
        if self.cap is not None:
            target = np.minimum(target, self.cap * pool.first_balance)
        if self.up_to:
            target = np.minimum(target, ledger.balance(*self.up_to))
        gap = target - ledger.cash(self.name)
        if gap[gap.argmax()] > 0:
            ledger.transfer(self.name, np.maximum(gap, 0))
        if gap[gap.argmin()] < 0:
            ledger.transfer(ledger.account, np.maximum(-gap, 0), source=self.name)


@final
@attrs.frozen(repr=False)
class Transfer(BuiltInStep):
    """Move cash to another account. `Transfer("principal")` can end the interest list.

    Attributes:
        to: The account that gets it: `"interest"`, `"principal"` or a reserve.
        share: The part of the cash to move.
        source: The account to take it from; by default that of this step's list.
    """

    to: str = attrs.field(validator=NAME)
    share: float = attrs.field(default=1.0, kw_only=True, validator=SHARE)
    source: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    def declare(self, outline: Outline) -> None:
        source, to = outline.draws(self.source), outline.known(self.to)
        if source == to:
            raise outline.refuse(f"moves cash from the {to} account to itself. Name another account.")
        if (to, outline.account) == (INTEREST, PRINCIPAL):
            raise outline.refuse(
                "leaves cash with nowhere to go, as the interest steps have run. Put an Interest step here instead."
            )
        if outline.account in (source, to):
            outline.empty = source == outline.account and self.share == 1

    def apply(self, ledger: Ledger) -> None:
        amount = None if self.share == 1 else self.share * ledger.available(self.source)
        ledger.transfer(self.to, amount, source=self.source)


class Redemption(BuiltInStep):
    """A sale of the pool that redeems the tranches."""

    price: float
    defaulted_price: float | None
    redeems: Tranches

    def declare(self, outline: Outline) -> None:
        outline.tranches(self.redeems)
        if outline.account == INTEREST or outline.repaying or outline.limited:
            raise outline.refuse("must stand in the principal list, before the steps that repay tranches. Move it.")
        outline.empty = False

    def _call(self, ledger: Ledger, may: Any) -> None:
        pool, balance = ledger.pool, ledger.pool.balance
        proceeds = self.price * np.maximum(balance, 0)
        if self.defaulted_price is not None:
            proceeds = self.price * np.maximum(pool.value(), 0) + self.defaulted_price * np.maximum(pool.defaulted, 0)
        redeemed = self.redeems or tuple(name for name in ledger.tranches if name != ledger.residual_holder)
        owed = ledger.balance(*redeemed) + sum(ledger.interest_due(tranche) for tranche in redeemed)
        funds = proceeds + sum(ledger.cash(account) for account in (PRINCIPAL, *ledger.reserves))
        called = (balance > ledger.dust) & may & (funds >= owed - ledger.dust)
        if called.any():
            ledger.sell_pool(proceeds, where=called)
            in_full = np.where(called, np.inf, 0.0)
            for tranche in redeemed:
                ledger.pay_interest(tranche, in_full)
                ledger.pay_principal(tranche, in_full)


@final
@attrs.frozen(repr=False)
class CleanUpCall(Redemption):
    """Sell the pool once it is small enough, redeem the tranches, and end the deal.

    The call waits until the proceeds, the principal account and the reserves cover the balances and unpaid interest of
    `redeems`. The steps after it pay out what is left. It goes in the principal list, before those that repay tranches.
    After a call, the pool's node still shows the loans' whole lives, but those flows are the buyer's.

    Attributes:
        share: The share of its first balance that the pool must be down to. While the deal may buy loans, the period's
            unspent principal counts as part of the pool.
        price: Of the performing loans, as a fraction of their balance.
        defaulted_price: Of the loans that await liquidation; by default, `price`.
        redeems: The tranches to pay off; by default, all but the one that takes the residual.
    """

    share: float = attrs.field(default=0.1, validator=SHARE)
    price: float = attrs.field(default=1.0, kw_only=True, validator=_PRICE)
    defaulted_price: float | None = attrs.field(default=None, kw_only=True, validator=optional(_PRICE))
    redeems: Tranches = attrs.field(default=None, kw_only=True, converter=as_tuple, validator=check_tranches)

    def apply(self, ledger: Ledger) -> None:
        pool = ledger.pool
        balance, threshold = pool.balance, self.share * pool.first_balance + ledger.dust
        if ledger.may_buy:
            repaid = pool.scheduled_principal + pool.prepayment + pool.recovery
            balance = balance + np.minimum(repaid, ledger.cash(PRINCIPAL))
        if balance[balance.argmin()] <= threshold:
            self._call(ledger, balance <= threshold)


@final
@attrs.frozen(repr=False)
class Call(Redemption):
    """A `CleanUpCall` that may be made from a date on, whatever the pool's size. List both for whichever comes first.

    Attributes:
        on: A date, or years. The call is tried on every payment on or after it.
        price: Of the performing loans, as a fraction of their balance.
        defaulted_price: Of the loans that await liquidation; by default, `price`.
        redeems: The tranches to pay off; by default, all but the one that takes the residual.
    """

    on: Moment = attrs.field(converter=to_date, validator=MOMENT)
    price: float = attrs.field(default=1.0, kw_only=True, validator=_PRICE)
    defaulted_price: float | None = attrs.field(default=None, kw_only=True, validator=optional(_PRICE))
    redeems: Tranches = attrs.field(default=None, kw_only=True, converter=as_tuple, validator=check_tranches)

    def declare(self, outline: Outline) -> None:
        Redemption.declare(self, outline)
        outline.waits_for(self.on)

    def apply(self, ledger: Ledger) -> None:
        if ledger.has_reached(self.on):
            self._call(ledger, True)
