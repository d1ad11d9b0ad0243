"""Steps of a managed deal: buying loans, and the manager's share of the equity's return."""

from typing import Any, final

import attrs
import numpy as np
from attrs.validators import optional

from structra.arrays import FloatArray
from structra.deals.downgrades import CaaHaircut
from structra.deals.loan import Loan
from structra.deals.priority.books import PRINCIPAL
from structra.deals.priority.ledger import PRICE, Ledger
from structra.deals.priority.outline import Outline
from structra.deals.priority.step import BuiltInStep, check_tranche, down_to
from structra.deals.priority.steps.conditions import CoverageBelow
from structra.deals.priority.steps.coverage import adjusted_par
from structra.deals.purchases import Purchase, check_bought
from structra.errors import StructraError
from structra.market.rates import Floating
from structra.validators import COUPON, MOMENT, NAME, SHARE, Instance, Moment, Range, to_date

_TARGET = Range(0, 20, "it must be a multiple of the pool's first balance: 1 keeps the pool at its size.", "(]")
_TEST = Instance(CoverageBelow, 'a CoverageBelow, such as CoverageBelow("E", 1.04)')


@final
@attrs.frozen(repr=False)
class Reinvest(BuiltInStep):
    """Spend the account's cash on new loans. What is not spent goes on to the later steps.

    Each period's purchase is a vintage of many small new borrowers. It starts at the period's end, and follows the
    loan's curve from then, under the scenario's factors. A random recovery is taken at its mean. If the whole pool is
    repaid while the deal may still buy, and nothing is bought, any reserves are paid out one period later.

    Attributes:
        loan: Stands for all that will be bought. Its `balance` is only a unit.
        until: A date or years. It buys on each payment date up to this.
        price: As a fraction of par.
        share: The most of the cash to spend.
        target: Buy no more than brings the performing loans up to this multiple of the pool's first balance.
        cures: A `CoverageBelow`. In the interest list, buy no more than makes that test pass: an interest-diversion
            test.
        mature_by: A date or years. A loan that would outlast it is bought with a shorter term.
        group: The loan group whose prepayment, servicing and lag they take, if the pool has several.
    """

    loan: Loan
    until: Moment = attrs.field(converter=to_date, validator=MOMENT)
    price: float = attrs.field(default=1.0, kw_only=True, validator=PRICE)
    share: float = attrs.field(default=1.0, kw_only=True, validator=SHARE)
    target: float | None = attrs.field(default=None, kw_only=True, validator=optional(_TARGET))
    cures: CoverageBelow | None = attrs.field(default=None, kw_only=True, validator=optional(_TEST))
    mature_by: Moment | None = attrs.field(default=None, kw_only=True, converter=to_date, validator=optional(MOMENT))
    group: str | None = attrs.field(default=None, kw_only=True, validator=optional(NAME))

    def __attrs_post_init__(self) -> None:
        check_bought("Reinvest", self.loan)

    @property
    def rates(self) -> tuple[float | Floating, ...]:
        return (self.loan.coupon,)

    def declare(self, outline: Outline) -> None:
        timetable = outline.deal.timetable
        outline.draws()
        outline.waits_for(self.until)
        if not (periods := timetable.paid_by(self.until)):
            raise outline.refuse("ends before the first payment, so it buys nothing. Give a later until.")
        if self.mature_by is not None:
            outline.waits_for(self.mature_by)
            if timetable.paid_by(self.mature_by) <= periods < timetable.periods:
                raise outline.refuse("leaves its last purchases no time to run. Give a mature_by later than until.")
        if self.cures is not None:
            if outline.account == PRINCIPAL:
                raise outline.refuse(
                    "swaps cash that counts in the test for loans that do. Move it to the interest list."
                )
            self.cures.declare(outline)
        outline.buying = outline.buying.including(Purchase(self.loan, self.group), periods)

    def apply(self, ledger: Ledger) -> None:
        if ledger.is_after(self.until):
            return
        amount: Any = self.share * ledger.available()
        if self.target is not None:
            room = self.target * ledger.pool.first_balance - ledger.pool.value()
            amount = np.minimum(amount, self.price * np.maximum(room, 0))
        if (test := self.cures) is not None:
            debt = ledger.balance(*down_to(ledger.tranches, test.tranche))
            lacking = test.ratio * debt - adjusted_par(ledger, test.defaulted_value)
            if test.haircut is not None:
                lacking = np.maximum(lacking, self._to_cure_excess(ledger, test.haircut, lacking))
            amount = np.minimum(amount, self.price * lacking * test.holds(ledger)) + 0.0
        ledger.buy(self.loan, amount, price=self.price, mature_by=self.mature_by, group=self.group)

    def _to_cure_excess(self, ledger: Ledger, haircut: CaaHaircut, lacking: FloatArray) -> FloatArray:
        """The par to buy if an excess of Caa loans remains. What is bought raises the limit, and may be Caa itself."""
        is_caa = haircut.transitions.rows_of("Reinvest", [self.loan.rating])[0] >= haircut.first_row
        cut, excess = 1 - haircut.price, (ledger.pool.caa_share(haircut) - haircut.limit) * ledger.pool.value()
        return (lacking + cut * excess) / (1 - cut * (float(is_caa) - haircut.limit))


@final
@attrs.frozen(repr=False)
class IncentiveFee(BuiltInStep):
    """Pay the manager a share of the cash that is beyond what a tranche still needs to have earned its hurdle.

    Put the step just before the tranche's own payments, in both lists.

    Attributes:
        share: The manager's part of that cash.
        hurdle: A yearly return, compounded yearly. It runs from today, on today's balance, and so knows nothing of what
            a seasoned deal's equity has already been paid.
        tranche: The one whose return is measured; by default the last.
        name: The payee, as the ledger shows it.
    """

    share: float = attrs.field(validator=SHARE)
    hurdle: float = attrs.field(validator=COUPON)
    tranche: str | int = attrs.field(default=-1, kw_only=True, validator=check_tranche)
    name: str = attrs.field(default="incentive fee", kw_only=True, validator=NAME)

    def declare(self, outline: Outline) -> None:
        (name,) = outline.tranches((self.tranche,))
        if self.tranche == -1 and not outline.has_equity:
            raise StructraError(
                f'Deal "{outline.deal.name}": an incentive fee measures the return of "{name}", but the tranches are '
                "less than the pool, so the issuer holds the equity. Add it as a tranche, or name one."
            )
        outline.draws()
        outline.charges(self.name, self)

    def apply(self, ledger: Ledger) -> None:
        beyond = ledger.available() - ledger.unreturned(self.tranche, self.hurdle)
        if beyond[beyond.argmax()] > 0:
            ledger.pay_fee(self.name, ledger.fees_paid(self.name) + self.share * np.maximum(beyond, 0))
