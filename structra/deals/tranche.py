"""A tranche's terms, and a holding of one."""

import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, final

import attrs
from attrs.validators import optional

from structra.deals.coupons import Coupon, NetWAC, StepUp, check_tranche_coupon
from structra.deals.timetable import DAY_COUNT, Accrual, lower_case
from structra.errors import StructraError, show
from structra.market.day_counts import STANDARD
from structra.validators import DATE, FLAG, MOMENT, NAME, POSITIVE, SHARE, Instance, Moment, in_order, to_date

if TYPE_CHECKING:
    from structra.deals.deal import Deal

_CAP = Instance(NetWAC, "NetWAC(); a fixed cap belongs in the coupon, as in Floating(index, 0.01, cap=0.07)")
_STEP_UP = Instance(StepUp, 'a StepUp, such as StepUp(0.06, after="2030-01-25")')


def _as_notional(notional: Any) -> dict[str, float] | None:
    if notional is None:
        return None
    if isinstance(notional, Mapping):
        return dict(notional)
    return dict.fromkeys(
        (NAME.check("Tranche", "a name in notional", name) for name in in_order("Tranche", notional)), 1.0
    )


def _as_step_ups(step_ups: Any) -> tuple[StepUp, ...]:
    return () if step_ups is None else in_order("Tranche", step_ups)


@final
@attrs.frozen(repr=False)
class Tranche:
    """A note that a deal issues. Size it by exactly one of `share`, `balance` and `notional`.

    Attributes:
        name: Unique in its deal, and not `"pool"`.
        share: Its size as a fraction of the pool's balance.
        balance: Its size in currency.
        coupon: A yearly rate, a `Floating`, or `NetWAC()`.
        notional: Makes it an interest-only strip, on the balance of `"pool"`, of another tranche, or of a list of them;
            or on parts of them, like `{"A": 0.25}`. A strip needs a `Priority`. It has no principal to lose, so its
            loss rate is 0 and it has no rating. Its price, life and decrement table are those of its notional. Its
            unpaid interest is carried, even where a step says `pik`.
        cap: `NetWAC()` holds the coupon down to the pool's net rate. `steps.CarryForward` pays what that cuts off.
        step_up: A `StepUp`, or a list of them, of which the last that applies counts.
        interest_on_shortfall: Whether unpaid interest earns the coupon. A carry-forward then earns the uncapped coupon.
        legal_final: The date, or the years, by which it is due in full. It does not end the deal.
        day_count: One of those below. This and the next two need the deal's `payment_dates`.
        accrues_from: Accrue whole periods from this date, instead of from the closing and then between payments. Each
            payment pays one such period, so a date that would leave it a period behind is refused.
        accrual_rolls: Whether its periods end on the dates as moved to business days. By default they do if it counts
            actual days, except under `"act/act icma"`.

    Day counts:
        - `"30/360"`: months of 30 days, by the US rule of the Standard Formulas. A start on the 31st or on the last of
          February counts as the 30th. If the start counts as the 30th, so does an end on the 31st.
        - `"30/360 bond basis"`: the same, with no rule for February.
        - `"30/360 us"`: as `"30/360"`, but from one last of February to another, both count as the 30th.
        - `"30e/360"`: any 31st counts as the 30th.
        - `"30e/360 isda"`: any month's last day counts as the 30th, except a February end that is the legal final or
          the deal's last date.
        - `"act/360"` and `"act/365f"`: actual days over 360, or over 365.
        - `"act/act isda"`, or `"act/act"`: the days in each calendar year over that year's length.
        - `"act/act icma"`: the days in each regular period over that period's length, divided by the frequency.
    """

    name: str = attrs.field(validator=NAME)
    share: float | None = attrs.field(default=None, kw_only=True, validator=optional(SHARE))
    balance: float | None = attrs.field(default=None, kw_only=True, validator=optional(POSITIVE))
    coupon: Coupon = attrs.field(default=0.0, kw_only=True, validator=check_tranche_coupon)
    notional: dict[str, float] | None = attrs.field(default=None, kw_only=True, converter=_as_notional, hash=False)
    cap: NetWAC | None = attrs.field(default=None, kw_only=True, validator=optional(_CAP))
    step_up: tuple[StepUp, ...] = attrs.field(default=(), kw_only=True, converter=_as_step_ups)
    interest_on_shortfall: bool = attrs.field(default=False, kw_only=True, validator=FLAG)
    legal_final: Moment | None = attrs.field(default=None, kw_only=True, converter=to_date, validator=optional(MOMENT))
    day_count: str = attrs.field(default=STANDARD, kw_only=True, converter=lower_case, validator=DAY_COUNT)
    accrues_from: datetime.date | None = attrs.field(
        default=None, kw_only=True, converter=to_date, validator=optional(DATE)
    )
    accrual_rolls: bool | None = attrs.field(default=None, kw_only=True, validator=optional(FLAG))

    def __attrs_post_init__(self) -> None:
        owner = f'Tranche "{self.name}"'
        for step_up in self.step_up:
            _STEP_UP.check(owner, "step_up", step_up)
        if self.notional is not None:
            self._check_strip(owner, self.notional)
        elif (self.share is None) == (self.balance is None):
            raise StructraError(
                f"{owner}: share is {self.share} and balance is {self.balance}. Give exactly one of them."
            )
        if self.name == "pool":
            raise StructraError('Tranche "pool": that name belongs to the deal\'s pool. Choose another.')

    @property
    def accrual(self) -> Accrual:
        return Accrual(self.day_count, self.accrues_from, self.accrual_rolls, self.legal_final)

    @property
    def coupons(self) -> tuple[Coupon, ...]:
        """Every coupon that it may pay."""
        return self.coupon, *(step_up.coupon for step_up in self.step_up)

    @property
    def earns(self) -> bool:
        return any(self.coupons)

    def _check_strip(self, owner: str, notional: dict[str, float]) -> None:
        if self.share is not None or self.balance is not None:
            raise StructraError(
                f"{owner}: it has a notional, so it is paid no principal. Leave share and balance out, and give a "
                'part as notional={"A": 0.25}.'
            )
        if not notional:
            raise StructraError(f'{owner}: notional is empty. Name "pool" or a tranche.')
        for name, part in notional.items():
            POSITIVE.check(owner, f"the part of {show(name)} in notional", part)
        if not self.earns:
            raise StructraError(f"{owner}: it has a notional and no coupon, so it is paid nothing. Give it a coupon.")

    def __repr__(self) -> str:
        size = f"balance={self.balance:,.10g}" if self.share is None and self.balance else f"share={self.share or 0:g}"
        parts = [repr(self.name), *[size] * (self.notional is None)]
        for field in attrs.fields(Tranche)[3:]:
            if (value := getattr(self, field.name)) != field.default:
                parts.append(f"{field.name}={str(value) if isinstance(value, datetime.date) else value!r}")
        return f"Tranche({', '.join(parts)})"


@final
@attrs.frozen(repr=False)
class Holding:
    """A fraction of another deal's tranche, as a pool holds it: `deal["mezzanine"]`, or `0.25 * deal["mezzanine"]`."""

    deal: "Deal"
    tranche: str
    fraction: float = 1.0

    def __attrs_post_init__(self) -> None:
        self.deal.position(self.tranche)
        SHARE.check(f'Holding of "{self.node}"', "the fraction held", self.fraction)

    @property
    def node(self) -> str:
        """The tranche's name in the graph."""
        return self.deal.node(self.tranche)

    @property
    def balance(self) -> float:
        return self.fraction * self.deal.balances[self.deal.position(self.tranche)]

    def __mul__(self, fraction: float) -> "Holding":
        fraction = POSITIVE.check(f'Holding of "{self.node}"', "the fraction held", fraction)
        return attrs.evolve(self, fraction=self.fraction * fraction)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"Holding({self.node!r}, fraction={self.fraction:g}, balance={self.balance:,.10g})"
