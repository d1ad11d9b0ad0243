"""The dates of a real deal: when it closes, and when it pays."""

import datetime
from typing import Any, final

import attrs
import numpy as np
from attrs.validators import optional

from structra.arrays import IntArray
from structra.errors import StructraError, warn
from structra.market.calendars import ROLLS, check_calendar, roll_dates
from structra.market.day_counts import STANDARD, Dates, add_months, year_fraction
from structra.validators import DATE, OneOf, Whole, in_order, to_date

_OWNER = "PaymentDates"
_LONGEST_FIRST_PERIOD = 2


def _calendars(names: Any) -> tuple[str, ...]:
    return () if names is None else in_order(_OWNER, names)


def _holidays(dates: Any) -> tuple[datetime.date, ...]:
    listed = dates if isinstance(dates, set | frozenset) else in_order(_OWNER, dates)
    return tuple(sorted({DATE.check(_OWNER, "a holiday", date) for date in listed}))


@final
@attrs.frozen(kw_only=True, repr=False)
class PaymentDates:
    """Puts a deal on the calendar. Time 0 is `closing`, and later payments follow the first at the deal's frequency.

    Dates are `datetime.date`s, or text like `"2027-03-15"`. None is moved unless there is a `calendar` or `holidays`. A
    deal that pays in a year which its calendar does not cover is refused.

    Attributes:
        closing: When the notes are paid for. For a seasoned deal, the payment date of today's balances.
        first_payment: As scheduled, before any roll. The first period may be short or long.
        day: The day of the month of the later payments, if not the first's; 31 is every month's last.
        calendar: `"US bonds"`, `"Federal Reserve"`, `"TARGET"`, `"London"`, `"Tokyo"`, `"weekends"`, or a market's code
            in the `holidays` package; or a list, all of which must be open.
        holidays: More days that are closed. Without a `calendar`, they and the weekends are the whole calendar, which
            no new release of that package can change. They must then span the deal's years.
        roll: How a date moves off a closed day: `"following"`, `"modified following"`, `"preceding"` or
            `"modified preceding"`.
    """

    closing: datetime.date = attrs.field(converter=to_date, validator=DATE)
    first_payment: datetime.date = attrs.field(converter=to_date, validator=DATE)
    day: int | None = attrs.field(default=None, validator=optional(Whole(1, 31)))
    calendar: tuple[str, ...] = attrs.field(default=(), converter=_calendars)
    holidays: tuple[datetime.date, ...] = attrs.field(default=(), converter=_holidays)
    roll: str = attrs.field(default="following", validator=OneOf(ROLLS))

    def __attrs_post_init__(self) -> None:
        for name in self.calendar:
            check_calendar(_OWNER, name)
        years = year_fraction(STANDARD, self.closing, self.first_payment)
        if not years > 0:
            raise StructraError(
                f"{_OWNER}: first_payment is {self.first_payment}, which is not after the closing on {self.closing}, "
                "counting 30/360. Correct either date."
            )
        if years > _LONGEST_FIRST_PERIOD:
            warn(f"{_OWNER}: first_payment is {self.first_payment}, {years:.1f} years after closing. Check its year.")
        if self.roll != "following" and not self.rolls:
            warn(f'{_OWNER}: roll is "{self.roll}", but no date is moved without a calendar. Give one.')

    @property
    def rolls(self) -> bool:
        return bool(self.calendar or self.holidays)

    def due(self, numbers: IntArray, frequency: int) -> Dates:
        """The scheduled dates of these payments, the first being number 0."""
        later = add_months(self.first_payment, numbers * (12 // frequency), self.day)
        return np.where(numbers == 0, np.datetime64(self.first_payment), later)

    def paid(self, owner: str, due: Dates) -> Dates:
        """The business days on which payments are made."""
        return roll_dates(owner, due, self.roll, self.calendar, self.holidays) if self.rolls else due

    def __repr__(self) -> str:
        parts = [f"closing='{self.closing}'", f"first_payment='{self.first_payment}'"]
        parts += [f"day={self.day}"] * bool(self.day) + [f"calendar={list(self.calendar)}"] * bool(self.calendar)
        parts += [f"{len(self.holidays)} holidays"] * bool(self.holidays) + [f"roll={self.roll!r}"] * self.rolls
        return f"PaymentDates({', '.join(parts)})"
