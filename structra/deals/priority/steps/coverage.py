"""Steps that divert cash to repay tranches until they are covered."""

from typing import final

import attrs
import numpy as np
from attrs.validators import optional

from structra.arrays import FloatArray, largest
from structra.deals.downgrades import HAIRCUT, CaaHaircut
from structra.deals.priority.books import PRINCIPAL
from structra.deals.priority.ledger import Ledger
from structra.deals.priority.outline import Outline
from structra.deals.priority.step import (
    BuiltInStep,
    Tranches,
    as_tuple,
    check_tranche,
    check_tranches,
    down_to,
    pay_in_turn,
)
from structra.errors import show, suggest
from structra.validators import FRACTION, SHARE, Range

RATIO = Range(0, 20, "it must be a ratio above 0 and at most 20: write 120% as 1.2.", "(]")


def adjusted_par(ledger: Ledger, defaulted_value: float, haircut: CaaHaircut | None = None) -> FloatArray:
    """The performing balance, a fraction of the defaulted balance, and the cash in the principal account."""
    return ledger.pool.value(defaulted_value, haircut) + ledger.cash(PRINCIPAL)


@final
@attrs.frozen(repr=False)
class OCTest(BuiltInStep):
    """An overcollateralisation test: collateral ÷ the balances down to `tranche` must be at least `ratio`.

    Where it fails, those tranches are repaid in turn, by no more than cures it. Collateral is the performing balance at
    the period's end, the principal account, and `defaulted_value` of the loans that await liquidation.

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
        outline.draws()

    def apply(self, ledger: Ledger) -> None:
        covered = down_to(ledger.tranches, self.tranche)
        assets, debt = adjusted_par(ledger, self.defaulted_value, self.haircut), ledger.balance(*covered)
        excess = debt - assets / self.ratio
        failed = excess > ledger.dust
        ledger.record_test(covered[-1], assets, debt, failed=failed)
        if largest(excess) <= ledger.dust:
            return
        if ledger.account == PRINCIPAL:
            # Principal cash is collateral too, so a payment from it lowers both sides of the ratio.
            excess = excess * (self.ratio / (self.ratio - 1)) if self.ratio > 1 else debt
        pay_in_turn(ledger, covered, excess * failed)


@final
@attrs.frozen(repr=False)
class ICTest(BuiltInStep):
    """An interest-coverage test: income ÷ the period's coupons down to `tranche` must be at least `ratio`.

    Where it fails, the tranches are repaid in turn until the coupons on what is left would have passed.

    Attributes:
        tranche: The lowest that the test covers.
        ratio: The level to keep: 110% is 1.1.
        net_of: The names of the fees to take from the pool's interest to give the income; by default, all those paid so
            far in the period.
    """

    tranche: str | int = attrs.field(validator=check_tranche)
    ratio: float = attrs.field(validator=RATIO)
    net_of: tuple[str, ...] | None = attrs.field(default=None, kw_only=True, converter=as_tuple)

    def declare(self, outline: Outline) -> None:
        outline.tranches((self.tranche,))
        outline.draws()
        for name in self.net_of or ():
            if name not in outline.fees and not outline.opaque:
                raise outline.refuse(f"is net of {show(name)}, which is no earlier fee. {suggest(name, outline.fees)}")

    def apply(self, ledger: Ledger) -> None:
        covered = down_to(ledger.tranches, self.tranche)
        income = ledger.pool.interest
        if self.net_of != ():
            income = np.maximum(income - ledger.fees_paid(*self.net_of or ()), 0)
        coupons = [_coupon_left(ledger, tranche) for tranche in covered]
        cost = sum(coupons[1:], start=coupons[0])
        excess = cost - income / self.ratio
        ledger.record_test(covered[-1], income, cost, failed=excess > ledger.dust)
        if largest(excess) <= ledger.dust:
            return
        for tranche, coupon in zip(covered, coupons, strict=True):
            balance, failed = ledger.balance(tranche), np.minimum(excess, ledger.cash()) > ledger.dust
            if not failed.any():
                return
            is_enough = failed & (excess < coupon)
            cure = np.divide(excess, ledger.period_rate(tranche), out=balance * failed, where=is_enough)
            ledger.pay_principal(tranche, cure)
            excess = excess - coupon


def _coupon_left(ledger: Ledger, tranche: str) -> FloatArray:
    """The period's coupon, less that on any balance repaid by earlier steps."""
    now, opening = ledger.balance(tranche), ledger.opening_balance(tranche)
    return (now if now is opening else np.minimum(now, opening)) * ledger.period_rate(tranche)


@final
@attrs.frozen(repr=False)
class Turbo(BuiltInStep):
    """Repay principal out of excess interest.

    Attributes:
        tranches: Those to repay, in turn; by default all.
        share: The part of the remaining interest to use.
        target: Stop once the collateral, as in `OCTest`, exceeds their balances by this share of the pool's first
            balance.
        defaulted_value: The fraction of their balance at which loans that await liquidation count.
    """

    tranches: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)
    share: float = attrs.field(default=1.0, kw_only=True, validator=SHARE)
    target: float | None = attrs.field(default=None, kw_only=True, validator=optional(FRACTION))
    defaulted_value: float = attrs.field(default=0.0, kw_only=True, validator=FRACTION)

    def declare(self, outline: Outline) -> None:
        if outline.account == PRINCIPAL:
            raise outline.refuse("pays from excess interest. Move it to the interest list, or use Sequential here.")
        outline.pays(PRINCIPAL, outline.tranches(self.tranches))

    def apply(self, ledger: Ledger) -> None:
        tranches, amount = self.tranches or ledger.tranches, self.share * ledger.available()
        if self.target is not None:
            cushion = adjusted_par(ledger, self.defaulted_value) - ledger.balance(*tranches)
            amount = np.minimum(amount, np.maximum(self.target * ledger.pool.first_balance - cushion, 0))
        pay_in_turn(ledger, tranches, amount)
