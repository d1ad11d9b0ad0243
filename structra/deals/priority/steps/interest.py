"""Steps that pay fees, interest and the residual."""

import datetime
from typing import final

import attrs
import numpy as np
from attrs.validators import optional

from structra.arrays import largest
from structra.deals.flows import unissued
from structra.deals.priority.books import INTEREST
from structra.deals.priority.ledger import Ledger
from structra.deals.priority.outline import Outline
from structra.deals.priority.step import (
    BuiltInStep,
    Step,
    Tranches,
    as_tuple,
    check_steps,
    check_tranche,
    check_tranches,
    down_to,
    pay_in_turn,
    pro_rata_parts,
)
from structra.deals.timetable import DAY_COUNT, Accrual, lower_case
from structra.errors import StructraError, show, warn
from structra.market.day_counts import STANDARD
from structra.validators import COUPON, DATE, FLAG, NAME, NON_NEGATIVE, SHARE, to_date


@final
@attrs.frozen(repr=False)
class Fee(BuiltInStep):
    """Pay a fee to someone outside the deal. Its place in the list makes it senior or junior.

    Arrears are carried without interest. Listed again, in either list, it is charged once, and the second step pays
    only what is still owed.

    Attributes:
        name: The payee, as the ledger shows it.
        rate: A yearly rate on the pool's opening balance.
        amount: A yearly amount in currency, charged while there is a pool.
        source: The account to pay from.
        day_count: As for a `Tranche`.
        accrues_from: As for a `Tranche`.
    """

    name: str = attrs.field(validator=NAME)
    rate: float = attrs.field(default=0.0, kw_only=True, validator=COUPON)
    amount: float = attrs.field(default=0.0, kw_only=True, validator=NON_NEGATIVE)
    source: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))
    day_count: str = attrs.field(default=STANDARD, kw_only=True, converter=lower_case, validator=DAY_COUNT)
    accrues_from: datetime.date | None = attrs.field(
        default=None, kw_only=True, converter=to_date, validator=optional(DATE)
    )

    def declare(self, outline: Outline) -> None:
        outline.draws(self.source)
        outline.accrues(Accrual(self.day_count, self.accrues_from))
        outline.charges(self.name, attrs.evolve(self, source=None))

    def apply(self, ledger: Ledger) -> None:
        opening, years = ledger.pool.opening_balance, ledger.years(self.day_count, self.accrues_from)
        charge = np.maximum(opening, 0) * (self.rate * years)
        if self.amount:
            charge += (opening > ledger.dust) * (self.amount * years)
        ledger.pay_fee(self.name, charge, source=self.source)


@final
@attrs.frozen(repr=False)
class Interest(BuiltInStep):
    """Pay the interest due on `tranches`, one after another. A shortfall is carried.

    Attributes:
        tranches: By default all, senior first.
        above: Instead of `tranches`: all those senior to this one.
        below: Instead of `tranches`: all those junior to this one.
        pik: Capitalise what is left unpaid, instead of carrying it. It then earns the coupon.
        pro_rata: Share the cash in proportion to the interest due.
        source: The account to pay from, such as `"reserve"` or `"principal"`.
    """

    tranches: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)
    above: str | int | None = attrs.field(default=None, kw_only=True, validator=optional(check_tranche))
    below: str | int | None = attrs.field(default=None, kw_only=True, validator=optional(check_tranche))
    pik: bool = attrs.field(default=False, kw_only=True, validator=FLAG)
    pro_rata: bool = attrs.field(default=False, kw_only=True, validator=FLAG)
    source: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    def __attrs_post_init__(self) -> None:
        if sum(choice is not None for choice in (self.tranches, self.above, self.below)) > 1:
            raise StructraError(f"{self!r}: give only one of tranches, above and below.")

    def declare(self, outline: Outline) -> None:
        outline.tranches(tuple(edge for edge in (self.above, self.below) if edge is not None))
        if payees := self.payees(outline.names):
            outline.pays(INTEREST, outline.tranches(payees), self.source)

    def apply(self, ledger: Ledger) -> None:
        payees = self.payees(ledger.tranches)
        if self.pro_rata and payees:
            parts = pro_rata_parts(ledger.available(self.source), [ledger.interest_due(payee) for payee in payees])
            for payee, part in zip(payees, parts, strict=True):
                ledger.pay_interest(payee, part, source=self.source)
        else:
            for payee in payees:
                ledger.pay_interest(payee, source=self.source)
        if self.pik:
            for payee in payees:
                ledger.capitalize(payee)

    def payees(self, names: tuple[str, ...]) -> tuple[str | int, ...]:
        if self.above is not None:
            return down_to(names, self.above)[:-1]
        return (self.tranches or names) if self.below is None else names[len(down_to(names, self.below)) :]


@final
@attrs.frozen(repr=False)
class CarryForward(BuiltInStep):
    """Pay the interest that a tranche's `cap` has cut off, which is also called a basis risk shortfall.

    What is never paid is no shortfall and no loss.

    Attributes:
        tranches: Those to pay, in turn; by default all.
        pro_rata: Share the cash in proportion to what they are owed.
        source: The account to pay from.
    """

    tranches: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)
    pro_rata: bool = attrs.field(default=False, kw_only=True, validator=FLAG)
    source: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    def declare(self, outline: Outline) -> None:
        names = outline.tranches(self.tranches)
        outline.draws(self.source)
        if not any(tranche.cap for tranche in outline.deal.tranches if tranche.name in names):
            raise outline.refuse("has nothing to pay, as none of its tranches has a cap. Give one cap=NetWAC().")

    def apply(self, ledger: Ledger) -> None:
        tranches = self.tranches or ledger.tranches
        owed = [ledger.carry_forward(tranche) for tranche in tranches]
        parts = pro_rata_parts(ledger.available(self.source), owed) if self.pro_rata else owed
        for tranche, part in zip(tranches, parts, strict=True):
            ledger.pay_carry_forward(tranche, part, source=self.source)


@final
@attrs.frozen(repr=False)
class RepayDeferred(BuiltInStep):
    """Repay the interest that tranches have capitalised. It counts as principal.

    Attributes:
        tranches: Those to repay, in turn; by default all.
    """

    tranches: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)

    def declare(self, outline: Outline) -> None:
        outline.tranches(self.tranches)
        outline.draws()

    def apply(self, ledger: Ledger) -> None:
        for tranche in self.tranches or ledger.tranches:
            if largest(deferred := ledger.deferred(tranche)) > 0:
                pay_in_turn(ledger, (tranche,), deferred)


@final
@attrs.frozen(repr=False)
class ZBond(BuiltInStep):
    """Capitalise a tranche's interest, and repay other tranches with that cash. Once they are retired, pay it.

    Attributes:
        tranche: The Z.
        directed_to: The tranches to repay, in turn; by default those senior to the Z.
        then: Steps that spend the cash instead, as `Scheduled` does for a Z that accrues to a plan. The Z then always
            accrues, and what they leave repays the Z itself.
    """

    tranche: str | int = attrs.field(validator=check_tranche)
    directed_to: Tranches = attrs.field(default=None, converter=as_tuple, validator=check_tranches)
    then: tuple[Step, ...] = attrs.field(default=(), kw_only=True, converter=as_tuple, validator=check_steps)

    def __attrs_post_init__(self) -> None:
        if self.then and self.directed_to:
            raise StructraError(f"{self!r}: give only one of directed_to and then.")

    @property
    def nested(self) -> tuple[Step, ...]:
        return self.then

    def declare(self, outline: Outline) -> None:
        own = outline.tranches((self.tranche,))
        targets = self._targets(outline.names)
        if outline.deal.tranches[outline.names.index(own[0])].notional:
            raise outline.refuse(f'names "{own[0]}", a strip, which has no balance to accrue to. Name the Z.')
        if self.then:
            outline.follow_within_limit(self.then)
        elif not targets or own[0] in outline.tranches(targets):
            raise outline.refuse("has no other tranche to direct its interest to. Name some in directed_to.")
        outline.pays(INTEREST, own)

    def apply(self, ledger: Ledger) -> None:
        if self.then:
            accrued = ledger.capitalize(self.tranche)
            ledger.pay_principal(self.tranche, np.maximum(accrued - ledger.spend(accrued, self.then), 0))
            return
        targets, due = self._targets(ledger.tranches), ledger.interest_due(self.tranche)
        if largest(ledger.balance(*targets)) > 0:
            cash = ledger.cash()
            pay_in_turn(ledger, targets, due)
            directed = cash - ledger.cash()
            ledger.capitalize(self.tranche, np.where(ledger.balance(*targets) > ledger.dust, due, directed))
        ledger.pay_interest(self.tranche)

    def _targets(self, names: tuple[str, ...]) -> tuple[str | int, ...]:
        return self.directed_to or down_to(names, self.tranche)[:-1]


@final
@attrs.frozen(repr=False)
class Residual(BuiltInStep):
    """Pay out the cash that is left. In a tranche's flows it counts as interest.

    By default it goes to the last tranche. But where the tranches add up to less than the pool, the issuer owns the
    rest of the pool and takes it.

    Attributes:
        tranche: The tranche that takes it instead.
        share: The part of the cash to pay out.
        retained: Pay it out of the deal, to the issuer.
    """

    tranche: str | int | None = attrs.field(default=None, validator=optional(check_tranche))
    share: float = attrs.field(default=1.0, kw_only=True, validator=SHARE)
    retained: bool = attrs.field(default=False, kw_only=True, validator=FLAG)

    def __attrs_post_init__(self) -> None:
        if self.retained and self.tranche is not None:
            raise StructraError(f"Residual: it is retained, and also goes to {show(self.tranche)}. Choose one.")

    def declare(self, outline: Outline) -> None:
        outline.draws()
        outline.empty = self.share == 1
        deal = outline.deal
        if self.tranche is not None:
            outline.tranches((self.tranche,))
        elif (
            not self.retained
            and outline.account == INTEREST
            and not outline.last.earns
            and any(tranche.earns for tranche in deal.tranches)
            and (rest := unissued(deal.pool.balance, deal.balances))
        ):
            warn(
                f'Deal "{deal.name}": the tranches add up to {rest:,.6g} less than '
                f'the pool, so the issuer takes the residual, and "{outline.last.name}", which has no coupon, earns '
                f'nothing. Enlarge it, or write Residual("{outline.last.name}") or Residual(retained=True).'
            )

    def apply(self, ledger: Ledger) -> None:
        payee = ledger.residual_holder if self.tranche is None and not self.retained else self.tranche
        ledger.pay_residual(payee, None if self.share == 1 else self.share * ledger.available())
