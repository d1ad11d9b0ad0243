"""One loan's terms."""

import math
from typing import Any, final

import attrs
import numpy as np
from attrs.validators import optional

from structra.errors import StructraError, describe, show, warn
from structra.market.curves import CURVE, CreditCurve
from structra.market.rates import Floating
from structra.market.recovery import Recovery, Security
from structra.validators import COUPON, FRACTION, NAME, POSITIVE, TERM, YEARS, Instance, OneOf, Range

AMORTIZATIONS = ("bullet", "level", "linear")

# Times closer than this (about a third of a second) are one date.
SAME_DATE = 1e-8

MAX_BORROWERS = 1e15


class _Borrowers(Range):
    def holds(self, values: Any) -> Any:
        return (values == math.inf) | (super().holds(values) & (np.floor(values) == values))


BORROWERS = _Borrowers(1, MAX_BORROWERS, "it must be a whole number from 1, or math.inf for a perfectly granular line.")
_OBLIGOR = Instance((str, int), "text or a whole number")


def check_coupon(instance: object, attribute: Any, value: Any) -> None:
    """Validate a field that takes a fixed rate or a `Floating`."""
    if not isinstance(value, Floating):
        COUPON.check(describe(instance), attribute.name, value)


def _check_recovery(instance: object, attribute: Any, value: Any) -> None:
    if not isinstance(value, Recovery | Security):
        FRACTION.check(describe(instance), attribute.name, value)


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value


@final
@attrs.frozen(kw_only=True, repr=False)
class Loan:
    """A loan, a bond, or a name in a synthetic pool.

    It pays on the dates of the deal that holds it, and accrues interest for the period's length in years, which is the
    30/360 day count. When it defaults, it loses 1 − `recovery` of its balance at the start of that period.

    Attributes:
        balance: What it owes today.
        maturity: The years left.
        curve: Its default risk, as a `CreditCurve` that starts today. A curve by age, such as `CreditCurve.from_sda`,
            is read from the loan's `age` on.
        recovery: The fraction recovered of the balance at default, a `Recovery`, or a `Collateral`.
        coupon: A yearly rate, or a `Floating`. A level-pay floating loan amortises at today's forward rates, even where
            its interest follows a random path.
        amortization: `"bullet"` (all at maturity), `"level"` (equal payments) or `"linear"` (equal principal).
        interest_only: The years left before amortisation starts. A bullet never starts, so there it draws a warning.
        amortization_term: The years left on the amortisation schedule, if that outlasts the loan. What is unpaid at
            `maturity` is then a balloon.
        age: Years since origination. Prepayment speeds and default curves by age start from it.
        obligor: The borrower. Loans that share one default together, across pools too, and must have one curve and one
            `sector`. Without one, a loan is its own borrower.
        sector: A label for models that have a correlation or a factor for each sector.
        rating: A label for measures and tables. It does not change `curve`.
        borrowers: Makes it a rep line, whose `balance` is shared equally by this many separate borrowers. `math.inf` is
            perfectly granular: given a copula's factors, exactly the conditional share defaults, and recovers the mean.
            Advances cap each loan's loss, so with advances and a random recovery a line needs a finite count. A finite
            line is simulated loan by loan, up to 5 million in a group, if its recovery is random or the model is no
            copula.
        balloon_default: The probability that it defaults in its last period instead of repaying, if it gets that far.
            It adds to `curve`, and whatever replaces the curve replaces this too. A pool with both `standard_formulas`
            and a `recovery_lag` rules it out.
    """

    balance: float = attrs.field(validator=POSITIVE)
    maturity: float = attrs.field(validator=TERM)
    curve: CreditCurve = attrs.field(validator=CURVE)
    recovery: float | Recovery | Security = attrs.field(validator=_check_recovery)
    coupon: float | Floating = attrs.field(default=0.0, validator=check_coupon)
    amortization: str = attrs.field(default="bullet", validator=OneOf(AMORTIZATIONS))
    interest_only: float = attrs.field(default=0.0, validator=YEARS)
    amortization_term: float | None = attrs.field(default=None, validator=optional(TERM))
    age: float = attrs.field(default=0.0, validator=YEARS)
    obligor: str | int | None = attrs.field(default=None, converter=_plain, validator=optional(_OBLIGOR))
    sector: str | None = attrs.field(default=None, validator=optional(NAME))
    rating: str | None = attrs.field(default=None, validator=optional(NAME))
    borrowers: float = attrs.field(default=1, validator=BORROWERS)
    balloon_default: float = attrs.field(default=0.0, validator=FRACTION)

    def __attrs_post_init__(self) -> None:
        check_rep_line("Loan", self.borrowers, self.obligor)
        term = self.maturity if self.amortization_term is None else self.amortization_term
        check_schedule("Loan", self.maturity, self.amortization, self.interest_only, term)

    def __repr__(self) -> str:
        given = [(field, getattr(self, field.name)) for field in attrs.fields(Loan)]
        return f"Loan({', '.join(f'{field.name}={value!r}' for field, value in given if value != field.default)})"


def check_rep_line(owner: str, borrowers: float, obligor: str | int | None) -> None:
    if borrowers != 1 and obligor is not None:
        raise StructraError(
            f"{owner}: borrowers is {borrowers:,.15g}, but obligor is {show(obligor)}, which is one borrower. "
            "Leave either out."
        )


def check_schedule(owner: str, maturity: float, amortization: str, interest_only: float, term: float) -> None:
    """Refuse repayment terms that contradict each other, and warn of one that does nothing."""
    if interest_only > maturity + SAME_DATE:
        raise StructraError(
            f"{owner}: interest_only is {interest_only:g} years, past the maturity of {maturity:g}. "
            "Give the years of it that are left."
        )
    if term < maturity - SAME_DATE:
        raise StructraError(
            f"{owner}: amortization_term is {term:g} years, short of the maturity of {maturity:g}. "
            "Lengthen it, or leave it out."
        )
    if amortization == "bullet" and term > maturity + SAME_DATE:
        raise StructraError(
            f'{owner}: amortization_term is {term:g} years, but a "bullet" does not amortise. '
            'Set amortization to "level" or "linear".'
        )
    if amortization == "bullet" and 0 < interest_only < maturity - SAME_DATE:
        warn(
            f'{owner}: interest_only is {interest_only:g} years, but a "bullet" never starts to amortise, so it has no '
            'effect. Set amortization to "level" or "linear", or leave interest_only out.'
        )
